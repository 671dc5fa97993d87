"""The processes on which a problem's data may depend: Gaussian ones, and simulated ones."""
