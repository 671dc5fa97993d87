"""The operator, its eigenbasis, and quadrature rules tabulated in that basis."""
