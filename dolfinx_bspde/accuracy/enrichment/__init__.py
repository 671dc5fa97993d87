"""Richer spaces of functions of x, from the residual of a sweep."""
