"""Linear algebra in a few modes, where the operator is diagonal."""
