"""Orthonormal coordinates, each with a rate of decay, in which the self-check sees a sweep."""

from typing import Protocol

import numpy as np

from ...backward.result.solution import SolutionData
from ...support.arrays import Array

_SKETCH = 8  # So many random directions give the norm of what the modes miss to about a quarter.


class Coordinates(Protocol):
    """Relates the coefficients of a sweep's space to those of its result's modes.

    Attributes:
        rates: How fast each coordinate decays. The result's modes come first.
    """

    rates: Array

    def of(self, fields: Array) -> Array:
        """The coordinates of the sweep's fields, along the last axis."""

    def fields(self, coefficients: Array) -> Array:
        """The sweep's fields that have these coefficients in the result's modes."""

    def tested(self, loads: Array) -> Array:
        """The integrals against the result's modes, from the sweep's loads."""


def coordinates_of(solution: SolutionData) -> Coordinates:
    """The coordinates for the sweep that gave a solution. Collective."""
    return _Nodal(solution) if solution.settings.space == "nodes" else _Modal(solution.rates)


class _Modal:
    """The sweep was made in the result's modes."""

    def __init__(self, rates: Array) -> None:
        self.rates = rates

    def of(self, fields: Array) -> Array:
        return fields

    fields = tested = of


class _Nodal:
    """The result's modes, and a random sketch of the rest, which keeps norms on average.

    The modes hold the fits, but need not hold what the fits miss.
    """

    def __init__(self, solution: SolutionData) -> None:
        source = solution.require_source("")
        self._modes, tables = source.at_nodes(solution.modes), source.elements.nodal
        full, duals = tables.full, tables.sparsity.mass_product(self._modes.T).T
        # These signs depend on each Gauss point's place alone, and so not on the ranks.
        signs = 1 - 2 * (np.floor(full.scatter[:, None] * 2.0 ** np.arange(1, _SKETCH + 1)) % 2)
        sketch = full.modes.T @ (np.sqrt(full.weights / _SKETCH)[:, None] * signs)
        self._duals = np.c_[duals, sketch - duals @ (self._modes.T @ sketch)]
        self.rates = np.pad(solution.rates, (0, _SKETCH), "median")

    def of(self, fields: Array) -> Array:
        return np.tensordot(fields, self._duals, 1)

    def fields(self, coefficients: Array) -> Array:
        return np.tensordot(coefficients, self._modes.T, 1)

    def tested(self, loads: Array) -> Array:
        return np.tensordot(loads, self._modes, 1)
