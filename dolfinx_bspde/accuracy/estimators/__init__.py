"""One estimator for each cause of error. Each solves the real equation again, and compares."""
