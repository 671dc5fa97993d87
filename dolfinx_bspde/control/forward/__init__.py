"""The forward equation in modes, the controls that act on it, and its simulated paths."""
