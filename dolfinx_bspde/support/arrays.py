"""Array types and operations that several layers share."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

type Array = NDArray[Any]
type Rows = Array | slice

GOLDEN = (math.sqrt(5) - 1) / 2
"""Its multiples modulo 1 are the most evenly spread."""


def slices(count: int, limit: int) -> Iterator[slice]:
    """Cut range(count) into the fewest pieces of nearly equal length that are at most `limit`."""
    pieces = -(-count // max(limit, 1))
    for k in range(pieces):
        yield slice(k * count // pieces, (k + 1) * count // pieces)


def flatten_rows(values: Array) -> Array:
    """Merge all axes but the first. Unlike reshape(len, -1), this takes an empty array."""
    return values.reshape(len(values), math.prod(values.shape[1:]))


def row_norms(values: Array) -> Array:
    """The Euclidean norm of each entry along the first axis."""
    rows = flatten_rows(values)
    return np.sqrt(np.einsum("ij,ij->i", rows, rows))
