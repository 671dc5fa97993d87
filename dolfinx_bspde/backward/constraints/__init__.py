"""Keeps q above an obstacle, at all times or on given dates."""
