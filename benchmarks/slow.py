"""Backward Euler to a tolerance of 1e-3, which takes too long for `make bench`."""

from tolerance import row


def rows():
    for name in ("wave", "mixing"):
        yield row(name, "euler", 1e-3)
