"""The modes at all Gauss points, as a product of two factors that is never formed.

The table is E C. The columns C (degrees of freedom, n) are the modes, and the sparse E holds each
cell's basis functions, or one of their derivatives, at its points. The product would be 3 to 40
times the size of C, and most of an adaptive solve needs it for a few fields only.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from scipy import sparse

from ...support.arrays import Array
from ..rule import Rule


class CellPoints(Protocol):
    """The parts of a `MeshQuadrature` that make up E. It has their shapes."""

    weights: Array
    cell_dofs: Array
    basis_values: Array
    basis_slopes: Array

    @property
    def inverse_jacobians(self) -> Array: ...
    @property
    def scatter(self) -> Array: ...
    def cell_sums(self, in_cells: Array) -> Array: ...


@dataclass(frozen=True, eq=False)
class FactoredTable:
    """It acts as an array (Q, n) in products, and its rows can be read.

    Attributes:
        columns: C, with ghosts.
        direction: That of the derivative; None for the values.
    """

    points: CellPoints
    columns: Array
    direction: int | None = None

    __array_ufunc__ = None  # This makes NumPy leave `array @ table` to this class.

    @property
    def shape(self) -> tuple[int, int]:
        """(Q, n)."""
        return len(self.points.weights), self.columns.shape[1]

    def __getitem__(self, rows: slice | Array) -> Array:
        points, (each, d) = self.points, self.points.basis_values.shape
        index = np.arange(*rows.indices(self.shape[0])) if isinstance(rows, slice) else rows
        cells, local = np.divmod(index, each)
        entries = sum(table[local] * factor for table, factor in self._terms(index, (-1, 1)))
        parts = np.ravel(entries), points.cell_dofs[cells].ravel(), d * np.arange(len(index) + 1)
        return sparse.csr_array(parts, (len(index), len(self.columns))) @ self.columns

    def __matmul__(self, coefficients: Array) -> Array:
        """The fields (Q, k) with the coefficients (n, k)."""
        return self.field(coefficients.T)(slice(0, self.shape[0])).T

    def __rmatmul__(self, values: Array) -> Array:
        """The sums (k, n) over this rank's points of values (k, Q) times the table."""
        each, terms = len(self.points.basis_values), self._terms(slice(None), (-1,))
        sums = np.empty((len(values), len(self.columns)))
        for k, row in enumerate(values):  # One row's intermediate arrays stay in the cache.
            in_cells = sum((row * factor).reshape(-1, each) @ table for table, factor in terms)
            sums[k] = self.points.cell_sums(np.reshape(in_cells, (1, -1)))
        return sums @ self.columns

    def field(self, coefficients: Array) -> Callable[[slice], Array]:
        """Gives the values (..., points) of fields (..., n) at a run of the points."""
        dofs = coefficients.reshape(-1, self.shape[1]) @ self.columns.T
        each, d = self.points.basis_values.shape

        def values(run: slice) -> Array:
            first, last = run.start // each, -(-run.stop // each)
            local = dofs.take(self.points.cell_dofs[first:last], axis=1).reshape(-1, d)
            shape = *coefficients.shape[:-1], (last - first) * each
            wanted = slice(run.start - first * each, run.stop - first * each)
            if self.direction is None:
                return (local @ self.points.basis_values.T).reshape(shape)[..., wanted]
            terms = self._terms(run, (-1,))
            return np.asarray(sum((local @ t.T).reshape(shape)[..., wanted] * f for t, f in terms))

        return values

    def _terms(self, rows: slice | Array, shape: tuple[int, ...]) -> list[tuple[Array, Any]]:
        """E as a sum of tables (points, d) on the unit cell, each with a factor at the rows."""
        if self.direction is None:
            return [(self.points.basis_values, 1.0)]
        factors = self.points.inverse_jacobians[self.direction]
        pairs = zip(self.points.basis_slopes, factors, strict=True)
        return [(table, factor[rows].reshape(shape)) for table, factor in pairs]


@dataclass(frozen=True)
class FactoredRule(Rule):
    """The mesh's Gauss rule with such tables. Any part of it is a plain `Rule`."""

    modes: Any
    gradients: Any

    def __getitem__(self, points: slice | Array) -> Rule:
        data = {name: values[..., points] for name, values in self.data.items()}
        modes = self.modes[points]
        slopes = np.reshape(
            [t[points] for t in self.gradients], (len(self.gradients), *modes.shape)
        )
        return Rule(self.weights[points], modes, slopes, data, self.comm)

    @cached_property
    def scatter(self) -> Array:
        return self.modes.points.scatter

    @cached_property
    def squares(self) -> Array:
        """Those at the nodes, averaged in each cell."""
        points, columns = self.modes.points, self.modes.columns
        means = np.einsum("di,di->d", columns, columns)[points.cell_dofs].mean(axis=1)
        return means.repeat(len(points.basis_values))
