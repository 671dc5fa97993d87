"""Tensor products of cubic B-splines: their fit, their values and their expectations."""

import math
from collections.abc import Callable
from functools import cached_property, reduce

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline, NdBSpline
from scipy.linalg import cho_solve_banded, cholesky_banded

from ..support.arrays import Array
from ..support.parallel import Comm, total
from .cubature import Cubature, fifth_degree, resolving

# A penalty on curvature, relative to a typical sample weight, carries a fit across empty cells.
_PENALTY = 1e-4
# By the number of normals: the knots' spacing after a blur, in deviations of the step. The step's
# density is then a spline to 0.2% and 1%. The last suits the few nodes of three normals and more.
_BLUR = (0.7, 1.0, 1.7)
_RUNGS = 4  # spacings in each octave; their projections are kept
_MOST_CELLS = (64.0, 2.0)  # bounds the nodes where the strides vary too much for one blur
_SOME = 0.1  # this share of the states may have a shorter, or a longer, stride than is planned for


class SplineSpace:
    """Splines with these knots along each axis."""

    def __init__(self, knots: tuple[Array, ...]) -> None:
        self._inner = knots
        self._knots = tuple(np.pad(inner, 3, mode="edge") for inner in knots)
        self._shape = tuple(len(inner) + 2 for inner in knots)
        self._spacings = np.array([np.diff(inner).min() for inner in knots])
        self._bands = 3 * sum(math.prod(self._shape[k + 1 :]) for k in range(len(knots)))
        self._blurs: dict[tuple[int, ...], tuple[SplineSpace, list[Array | None]]] = {}

    def projector(
        self, z: Array, weights: Array, comm: Comm
    ) -> tuple[Callable[[Array], Array], bool]:
        # A local fit needs no weights: it is the best one near each point.
        size = math.prod(self._shape)
        rows = sparse.csr_array((size, 0))
        if len(z):
            design = NdBSpline.design_matrix(z, self._knots, 3)
            rows = sparse.csr_array((design.data, design.indices, design.indptr), (len(z), size)).T
        gram = total(comm, self._banded(rows @ rows.T))
        gram += _PENALTY * gram[-1].mean() * self._curvature
        gram[-1] += 1e-12 * gram[-1].mean()
        factor = cholesky_banded(gram)

        def project(values: Array) -> Array:
            return cho_solve_banded((factor, False), total(comm, rows @ values), check_finite=False)

        return project, False

    def evaluate(self, z: Array, coefficients: Array) -> Array:
        return self._spline(coefficients)(z)

    def derivative(self, z: Array, coefficients: Array, directions: Array) -> Array:
        spline = self._spline(coefficients)
        orders = np.eye(len(self._shape), dtype=int)
        return directions.swapaxes(1, 2) @ np.stack([spline(z, nu=o) for o in orders], axis=1)

    def convolve(self, coefficients: Array, factor: Array) -> None:
        return None

    def blurred(self, coefficients: Array, strides: Array) -> tuple["SplineSpace", Array]:
        """The L² projection onto knots about a stride apart.

        What it drops is orthogonal to the step's density, which those splines hold.
        """
        # Along an axis, the density is as wide as the stride at fixed other coordinates.
        covariances = strides @ strides.mT + np.diag(1e-3 * self._spacings) ** 2
        widths = np.einsum("mii->mi", np.linalg.inv(covariances)) ** -0.5
        spacings = _BLUR[min(strides.shape[2], 3) - 1] * np.quantile(widths, _SOME, axis=0)
        rungs = tuple((_RUNGS * np.log2(spacings / self._spacings)).clip(0).astype(int).tolist())
        if not any(rungs):
            return self, coefficients
        if rungs not in self._blurs:
            axes = [_thinned(inner, rung) for inner, rung in zip(self._inner, rungs, strict=True)]
            self._blurs[rungs] = SplineSpace(tuple(a[0] for a in axes)), [a[1] for a in axes]
        space, projections = self._blurs[rungs]
        values = coefficients.reshape(*self._shape, -1)
        for axis, projection in enumerate(projections):
            if projection is not None:
                values = np.moveaxis(np.tensordot(projection, values, (1, axis)), 0, axis)
        return space, values.reshape(-1, *coefficients.shape[1:])

    def cubature(self, strides: Array) -> Cubature:
        if (normals := strides.shape[2]) > 2:
            return fifth_degree(normals)
        cells = np.quantile((abs(strides) / self._spacings[:, None]).max(axis=1), 1 - _SOME, axis=0)
        return resolving(cells.clip(max=_MOST_CELLS[normals - 1]).tolist())

    @cached_property
    def _curvature(self) -> Array:
        squares = []
        for knots in reversed(self._knots):
            # Differences of slopes between the coefficients' own places vanish for a line.
            places = np.convolve(knots[1:-1], np.ones(3) / 3, mode="valid")
            slopes = np.diff(np.eye(len(places)), axis=0) / np.diff(places)[:, None]
            bends = np.diff(slopes, axis=0)
            bends = sparse.csr_array(bends / abs(bends).max(axis=1, keepdims=True))
            squares.append(bends.T @ bends)
        return self._banded(reduce(sparse.kronsum, squares))

    def _banded(self, matrix: sparse.sparray) -> Array:
        entries = sparse.triu(matrix, format="coo")
        bands = np.zeros((self._bands + 1, matrix.shape[0]))
        bands[self._bands + entries.row - entries.col, entries.col] = entries.data
        return bands

    def _spline(self, coefficients: Array) -> NdBSpline:
        return NdBSpline(self._knots, coefficients.reshape(*self._shape, -1), 3)


def _thinned(inner: Array, rung: int) -> tuple[Array, Array | None]:
    """Knots that are so many rungs further apart where they are closest, and the projection."""
    if rung == 0:
        return inner, None
    gaps = np.diff(inner)
    counted = np.r_[0, np.minimum(gaps / (gaps.min() * 2 ** (rung / _RUNGS)), 1).cumsum()]
    fewer = np.interp(np.linspace(0, counted[-1], math.ceil(counted[-1]) + 1), counted, inner)
    ends, (nodes, weights) = np.union1d(inner, fewer), np.polynomial.legendre.leggauss(4)
    halves = np.diff(ends)[:, None] / 2
    z = (ends[:-1, None] + halves * (1 + nodes)).ravel()
    fine, coarse = (BSpline.design_matrix(z, np.pad(k, 3, mode="edge"), 3) for k in (inner, fewer))
    weighted = coarse.T @ sparse.diags_array((halves * weights).ravel())
    return fewer, np.linalg.solve((weighted @ coarse).toarray(), (weighted @ fine).toarray())
