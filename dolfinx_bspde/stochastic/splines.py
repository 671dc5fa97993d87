"""Regression on cubic B-splines, for data with kinks and jumps."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, reduce

import numpy as np
from scipy import sparse
from scipy.interpolate import NdBSpline
from scipy.linalg import cho_solve_banded, cholesky_banded

from ..support.arrays import Array
from ..support.errors import InputError
from ..support.parallel import Comm, total
from ..support.validation import integer
from .cubature import Cubature, fifth_degree, gauss_hermite, trapezoid
from .polynomials import Polynomials
from .protocols import Record, Space
from .sampling import REACH, widened_quantiles

_WIDENING = 1.8  # of knots and samples, which puts some in the tails; files depend on it
# A penalty on curvature, relative to a typical sample weight, carries a fit across empty cells.
_PENALTY = 1e-4


@dataclass(frozen=True)
class Splines:
    """Cubic splines of a state of one or two entries, with `knots` knots along each.

    The knots follow the state's law, and are densest at its centre.
    """

    knots: int
    is_local = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "knots", integer("knots", self.knots, minimum=2))

    def __repr__(self) -> str:
        return f"Splines({self.knots})"

    def size(self, rank: int) -> int:
        if rank > 2:
            raise InputError(
                f"Splines need a state of 1 or 2 dimensions, not {rank}. Use Polynomials."
            )
        return (self.knots + 2) ** rank

    def overlap(self, rank: int) -> int:
        return 4**rank

    def widening(self, rank: int) -> float:
        return _WIDENING

    def space(self, rank: int) -> Space:
        return _space(rank, self.knots) if rank else Polynomials(0).space(0)

    def coarsened(self) -> "Splines":
        return Splines(max(2, 2 * self.knots // 3))

    def refined(self, rank: int) -> "Splines":
        return Splines(2 * self.knots if rank == 1 else math.ceil(1.5 * self.knots))

    def trimmed(self, coefficients: Array, rank: int, loss: float) -> "Splines":
        return self

    def record(self) -> Record:
        return {"kind": type(self).__name__, "knots": self.knots}


class SplineSpace:
    """Tensor-product splines on [-REACH, REACH]."""

    def __init__(self, rank: int, knots: int) -> None:
        inner = widened_quantiles(np.linspace(0, 1, knots), _WIDENING)
        inner[[0, -1]] = -REACH, REACH
        self._knots = (np.pad(inner, 3, mode="edge"),) * rank
        self._shape, self._spacing = (knots + 2,) * rank, np.diff(inner).min()
        self._bands = 3 * sum((knots + 2) ** k for k in range(rank))

        # Differences of slopes between the coefficients' own places vanish for linear functions.
        places = np.convolve(self._knots[0][1:-1], np.ones(3) / 3, mode="valid")
        slopes = np.diff(np.eye(knots + 2), axis=0) / np.diff(places)[:, None]
        bends = np.diff(slopes, axis=0)
        bends /= abs(bends).max(axis=1, keepdims=True)
        self._curvature = reduce(sparse.kronsum, [sparse.csr_array(bends.T @ bends)] * rank)

    def projector(
        self, z: Array, weights: Array, comm: Comm
    ) -> tuple[Callable[[Array], Array], bool]:
        # A local fit needs no weights: it is the best one near each point.
        size = math.prod(self._shape)
        rows = sparse.csr_array((size, 0))
        if len(z):
            design = NdBSpline.design_matrix(z.clip(-REACH, REACH), self._knots, 3)
            rows = sparse.csr_array((design.data, design.indices, design.indptr), (len(z), size)).T
        gram = total(comm, self._banded(rows @ rows.T))
        gram += _PENALTY * gram[-1].mean() * self._banded(self._curvature)
        gram[-1] += 1e-12 * gram[-1].mean()
        factor = cholesky_banded(gram)

        def project(values: Array) -> Array:
            return cho_solve_banded((factor, False), total(comm, rows @ values), check_finite=False)

        return project, False

    def _banded(self, matrix: sparse.sparray) -> Array:
        entries = sparse.triu(matrix, format="coo")
        bands = np.zeros((self._bands + 1, matrix.shape[0]))
        bands[self._bands + entries.row - entries.col, entries.col] = entries.data
        return bands

    def evaluate(self, z: Array, coefficients: Array) -> Array:
        return self._spline(coefficients)(z)

    def derivative(self, z: Array, coefficients: Array, directions: Array) -> Array:
        spline = self._spline(coefficients)
        orders = np.eye(len(self._shape), dtype=int)
        return directions.swapaxes(1, 2) @ np.stack([spline(z, nu=o) for o in orders], axis=1)

    def _spline(self, coefficients: Array) -> NdBSpline:
        return NdBSpline(self._knots, coefficients.reshape(*self._shape, -1), 3)

    def convolve(self, coefficients: Array, factor: Array) -> None:
        return None

    def cubature(self, normals: int, stride: float) -> Cubature:
        cells = stride / self._spacing
        if normals > 2:
            return fifth_degree(normals)
        if normals == 2 or cells < 1:
            return gauss_hermite(min(3 + math.ceil(3 * cells), 7), normals)
        return trapezoid(min(11 + 2 * math.ceil(cells), 41), 1, 5.0)


_space = cache(SplineSpace)
