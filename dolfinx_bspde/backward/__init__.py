"""The problem, its projected driver, the time schemes and the sweep, on plain arrays."""
