"""State processes, sampling, regression and conditional expectations, on plain arrays."""
