"""Tests of the assumptions that the schemes make of the data."""
