"""Joins a problem to DOLFINx's elements and a basis, and so makes the arrays of a sweep."""
