"""The two spaces of functions of x, modes and nodes, with their implicit solvers."""
