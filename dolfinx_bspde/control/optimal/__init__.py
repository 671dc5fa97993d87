"""The search for the optimal feedback: the adjoint's sweep, its errors and its file."""
