"""Sparse linear algebra in all finite-element unknowns. Each rank holds the whole mesh."""
