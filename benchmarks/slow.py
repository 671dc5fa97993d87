"""Backward Euler to a tolerance, which takes too long for `make bench`."""

from benchmarks.tolerance import row


def rows():
    for tol in (1e-2, 1e-3):
        for name in ("wave", "mixing"):
            yield row(name, "euler", tol)
