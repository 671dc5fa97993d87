"""Integrals of users' callables against the functions of a sweep, by full and reduced rules."""
