"""Finite-element matrices that may differ from sample to sample, and their factorisations.

All have the sparsity of the mass matrix, so a matrix is given by its entries alone.
"""

from collections import deque
from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg.lapack import dgbtrf, dgbtrs, dpbtrf, dpbtrs
from scipy.sparse.linalg import splu

from ...support.arrays import Array, slices
from ...support.errors import ConvergenceError

type Solver = Callable[[Array], Array]
"""Takes loads (m, components, n) to fields of that shape."""

type Cholesky = Callable[[sparse.csr_array], Callable[[Array], Array]]
"""Factorises a positive definite matrix. The result solves for columns."""

_WIDEST_BAND = 64  # Up to this width, LAPACK's banded LU is faster than SuperLU.
_KEPT = 3  # A step, its Jacobian and an obstacle's iteration each keep a factorisation.
_SAME = 1e-12  # The matrices of equal steps differ by this share of their largest entry.
_CELLS = 1024  # So many cells are assembled at a time, which bounds the memory.


class Sparsity:
    """The places of the entries of a matrix, whose first n unknowns are free.

    Args:
        mass: The mass matrix, with sorted indices.
        cells: The unknowns of each cell, (cells, d).

    Attributes:
        size: The number of all unknowns.
        mass: The mass matrix's entries.
        diagonal: The places of the diagonal among the entries.
    """

    def __init__(self, mass: sparse.csr_array, n: int, cells: Array, cholesky: Cholesky) -> None:
        self.n, self.size, self.mass = n, mass.shape[0], mass.data
        self._starts, self._columns = mass.indptr, mass.indices
        self._rows = np.repeat(np.arange(self.size), np.diff(mass.indptr))
        self.diagonal = np.flatnonzero(self._rows == self._columns)
        self._inner = np.flatnonzero((self._rows < n) & (self._columns < n))
        self._band = int(abs(self._rows - self._columns)[self._inner].max())
        self._cells, self._cholesky = cells, cholesky
        self._recent: deque[tuple[Array, Solver]] = deque(maxlen=_KEPT)

    @property
    def factor_size(self) -> float:
        """About how many numbers the factorisation of one sample's matrix takes."""
        if self._band <= _WIDEST_BAND:
            return (3 * self._band + 1) * self.n
        # The fill of a minimum-degree ordering, as measured on squares and cubes.
        return 0.3 * self._band**0.5 * len(self._inner)

    def entries(self, matrix: sparse.sparray) -> Array:
        """Those of a matrix with this sparsity."""
        given = matrix.tocoo()
        return np.bincount(self._places(*given.coords), given.data, len(self.mass))

    def assembled(self, tests: Array, trials: Array, values: Array) -> Array:
        """The entries (m, count) of the matrices Σ_p values[p] tests[p, i] trials[p, j].

        Args:
            tests, trials: Each cell's basis functions or their derivatives, (cells, points, d).
            values: A coefficient times the quadrature's weights, (Q, m).
        """
        cells, points, d = tests.shape
        values = values.reshape(cells, points, -1)
        local = np.empty((cells, d * d, values.shape[2]))
        for some in slices(cells, _CELLS):
            products = tests[some, :, :, None] * trials[some, :, None, :]
            np.matmul(products.reshape(-1, points, d * d).mT, values[some], out=local[some])
        return (self._summation @ local.reshape(cells * d * d, -1)).T

    def multiplier(self, entries: Array) -> Callable[[Array], Array]:
        """The product of matrices (m or 1, count) with fields (m, components, size)."""
        count, size = len(entries), self.size
        offsets = np.arange(count)[:, None]
        columns = (self._columns + size * offsets).ravel()
        starts = np.r_[0, (self._starts[1:] + len(self.mass) * offsets).ravel()]
        matrix = sparse.csr_array((entries.ravel(), columns, starts), (count * size,) * 2)
        if count == 1:
            return lambda fields: (matrix @ fields.reshape(-1, size).T).T.reshape(fields.shape)
        return _by_component(lambda values: matrix @ values)

    @cached_property
    def mass_product(self) -> Callable[[Array], Array]:
        """The product of the mass matrix with fields (..., size)."""
        return self.multiplier(self.mass[None])

    def free_part(self, loads: Array) -> Array:
        """Set the entries of the fixed unknowns to 0, in place."""
        loads[..., self.n :] = 0.0
        return loads

    def solver(self, entries: Array) -> Solver:
        """Inverts the free block of positive definite matrices (m or 1, count)."""
        if len(entries) != 1:
            solve = self._banded_cholesky(entries) or self._lu(entries[:, None, None])
            return _by_component(solve)

        def factorised() -> Solver:
            matrix = sparse.csr_array((entries[0], self._columns, self._starts), (self.size,) * 2)
            # A solver that held `self` would make a cycle, and keep the factor after the solve.
            solve, n = self._cholesky(matrix[: self.n, : self.n]), self.n
            return lambda loads: solve(loads.reshape(-1, n).T).T.reshape(loads.shape)

        return self._remembered(entries, factorised)

    def coupled_solver(self, entries: Array) -> Solver:
        """The same for any matrices (m or 1, components, components, count) of a system."""

        def factorised() -> Solver:
            solve, is_shared = self._lu(entries), len(entries) == 1

            def solver(loads: Array) -> Array:
                columns = loads.mT.reshape(len(loads) if is_shared else 1, -1).T
                return solve(columns).T.reshape(loads.mT.shape).mT if loads.size else loads

            return solver

        return self._remembered(entries, factorised) if len(entries) == 1 else factorised()

    def _remembered(self, entries: Array, factorised: Callable[[], Solver]) -> Solver:
        allowed = _SAME * abs(entries).max()
        for k, (known, solver) in enumerate(self._recent):
            if known.shape == entries.shape and abs(known - entries).max() <= allowed:
                del self._recent[k]
                self._recent.append((known, solver))
                return solver
        self._recent.append((entries, solver := factorised()))
        return solver

    def _banded_cholesky(self, entries: Array) -> Callable[[Array], Array] | None:
        """As `_lu`, and faster; or None, unless the matrices are narrow and positive definite."""
        if not len(entries) or self._band > _WIDEST_BAND:
            return None
        lower = self._inner[self._rows[self._inner] >= self._columns[self._inner]]
        rows, columns = self._rows[lower], self._columns[lower]
        bands = np.zeros((len(entries), self.n, self._band + 1))
        bands[:, columns, rows - columns] = entries[:, lower]
        factor, failure = dpbtrf(bands.reshape(-1, self._band + 1).T, lower=1, overwrite_ab=1)
        return None if failure else lambda loads: dpbtrs(factor, loads, lower=1)[0]

    def _lu(self, entries: Array) -> Callable[[Array], Array]:
        """Solves with all samples' matrices as one, in the order of sample, node and component."""
        if not len(entries):  # A rank may have no samples.
            return lambda loads: loads
        count, width = entries.shape[:2]
        size, offsets, values = self.n * width, np.arange(width), entries[..., self._inner]
        rows, columns = np.broadcast_arrays(
            width * self._rows[self._inner] + offsets[:, None, None],
            width * self._columns[self._inner] + offsets[:, None],
        )
        band = width * (self._band + 1) - 1
        if count > 1 and band <= _WIDEST_BAND:
            bands = np.zeros((count, size, 3 * band + 1))
            bands[:, columns, 2 * band + rows - columns] = values
            factor, pivots, _ = dgbtrf(
                bands.reshape(count * size, -1).T, band, band, overwrite_ab=1
            )
            return lambda loads: dgbtrs(factor, band, band, loads, pivots)[0]
        starts = size * np.arange(count)[:, None, None, None]
        places = (rows + starts).ravel(), (columns + starts).ravel()
        matrix = sparse.csc_array((values.ravel(), places), (count * size,) * 2)
        try:
            # The diagonal dominates, and pivots off it would spoil the symmetric ordering.
            return splu(matrix, "MMD_AT_PLUS_A", 1e-3, options={"SymmetricMode": True}).solve
        except RuntimeError as error:
            raise ConvergenceError("The matrix of a step is singular. Use more steps.") from error

    def _places(self, rows: Array, columns: Array) -> Array:
        keys = self._rows * self.size + self._columns
        return np.searchsorted(keys, rows.astype(np.int64) * self.size + columns)

    @cached_property
    def _summation(self) -> sparse.csc_array:
        """Adds the entries of the cells' own matrices up."""
        places = self._places(self._cells[:, :, None], self._cells[:, None, :]).ravel()
        ones, starts = np.ones(len(places)), np.arange(len(places) + 1)
        return sparse.csc_array((ones, places, starts), (len(self.mass), len(places)))


def _by_component(action: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """An action on columns that hold all samples, as one on arrays (m, components, size)."""

    def apply(fields: Array) -> Array:
        count, width, size = fields.shape
        return action(fields.mT.reshape(count * size, width)).reshape(count, size, width).mT

    return apply
