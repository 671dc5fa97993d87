"""Tensor products of cubic B-splines: their fit, their values and their expectations."""

import math
from collections.abc import Callable
from functools import cache, cached_property, partial, reduce

import numpy as np
from scipy import sparse
from scipy.interpolate import NdBSpline, PPoly
from scipy.linalg import cho_solve_banded, cholesky_banded

from ...support.arrays import Array
from ...support.parallel import Comm, total
from ..cubature import Cubature, fifth_degree, resolving
from .spline_axis import HeatFlow, thinned, to_powers

PENALTY = 1e-4
"""A penalty on curvature, relative to a typical sample weight, carries a fit across empty cells."""

# By the number of normals: the knots' spacing after a blur, in deviations of the step. The step's
# density is then a spline to 0.2% and 1%. The last suits the few nodes of three normals and more.
_BLUR = (0.7, 1.0, 1.7)
_RUNGS = 4  # There are so many spacings in each octave, so that their projections can be kept.
# Strides that vary by more than this factor get a bounded number of nodes, by the count of normals.
# One blur cannot serve them all, but then no one wave slips through at all states either.
_EVEN, _MOST_CELLS = 1.5, (64.0, 1.2)
_SOME = 0.1  # This share of the states may have a shorter, or a longer, stride than is planned for.


class SplineSpace:
    """Splines with these knots along each axis."""

    is_local = True

    def __init__(self, knots: tuple[Array, ...]) -> None:
        self._inner, self.curved = knots, len(knots)
        self._knots = tuple(np.pad(inner, 3, mode="edge") for inner in knots)
        self._shape = tuple(len(inner) + 2 for inner in knots)
        self._spacings = np.array([np.diff(inner).min() for inner in knots])
        self._bands = 3 * sum(math.prod(self._shape[k + 1 :]) for k in range(len(knots)))
        self._blurs: dict[tuple[int, ...], tuple[SplineSpace, list[Array | None]]] = {}

    def projector(
        self, z: Array, weights: Array, comm: Comm
    ) -> tuple[Callable[[Array], Array], bool]:
        # A local fit needs no weights: it is the best one near each point.
        size, rows = math.prod(self._shape), self.design(z).T
        gram = total(comm, self._banded(rows @ rows.T))
        gram += PENALTY * gram[-1].mean() * self._penalty
        gram[-1] += 1e-12 * gram[-1].mean()
        solve = partial(cho_solve_banded, (cholesky_banded(gram), False), check_finite=False)
        inverse = cache(lambda: solve(np.eye(size)))

        def project(values: Array) -> Array:
            sums = total(comm, rows @ values)
            # LAPACK's banded solve takes the columns one by one.
            return inverse() @ sums if sums.shape[1] > size else solve(sums)

        return project, False

    def design(self, z: Array) -> sparse.csr_array:
        """The B-splines at the points, (m, size)."""
        shape = len(z), math.prod(self._shape)
        if not len(z):
            return sparse.csr_array(shape)
        design = NdBSpline.design_matrix(np.ascontiguousarray(z), self._knots, 3)
        return sparse.csr_array((design.data, design.indices, design.indptr), shape)

    def evaluate(self, z: Array, coefficients: Array) -> Array:
        return self._spline(coefficients)(z)

    def derivative(self, z: Array, coefficients: Array, directions: Array) -> Array:
        spline = self._spline(coefficients)
        orders = np.eye(len(self._shape), dtype=int)
        return directions.swapaxes(1, 2) @ np.stack([spline(z, nu=o) for o in orders], axis=1)

    def differentiated(self, coefficients: Array, directions: Array) -> None:
        return None

    def sloped(self, coefficients: Array, axis: int) -> Array:
        """The L² projection of the derivative along an axis."""
        values = np.tensordot(
            self._flows[axis].slope, coefficients.reshape(*self._shape, -1), (1, axis)
        )
        return np.moveaxis(values, 0, axis).reshape(coefficients.shape)

    @cached_property
    def steepest(self) -> float:
        """The spectral radius of that map."""
        return max(float(abs(np.linalg.eigvals(flow.slope)).max()) for flow in self._flows)

    def convolve(self, coefficients: Array, factor: Array) -> Array | None:
        """Galerkin's solution of the heat equation, if the noise moves each axis by itself."""
        covariance = factor @ factor.T
        variances = covariance.diagonal()
        if abs(covariance - np.diag(variances)).max() > 1e-12 * variances.max():
            return None
        return self.flowed(coefficients, variances)

    def softened(self, coefficients: Array, strides: Array) -> Array:
        return self.flowed(coefficients, np.median(np.sum(strides**2, axis=2), axis=0))

    def flowed(self, coefficients: Array, variances: Array) -> Array:
        """After independent normal steps along the axes."""
        values = coefficients.reshape(*self._shape, -1)
        for axis, (flow, variance) in enumerate(zip(self._flows, variances, strict=True)):
            values = flow(values.swapaxes(0, axis), variance).swapaxes(0, axis)
        return values.reshape(coefficients.shape)

    def resolution(self, z: Array) -> Array:
        gaps = [
            np.interp(x, k[1:] / 2 + k[:-1] / 2, np.diff(k))
            for x, k in zip(z.T, self._inner, strict=True)
        ]
        return np.pi / np.column_stack(gaps)

    def magnification(self, z: Array) -> Array:
        return np.ones(len(z))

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
            axes = [
                thinned(inner, 2 ** (rung / _RUNGS))
                for inner, rung in zip(self._inner, rungs, strict=True)
            ]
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
        cells = (abs(strides) / self._spacings[:, None]).max(axis=1)
        few, most = np.quantile(cells, [_SOME, 1 - _SOME], axis=0)
        is_even = most < _EVEN * few
        return resolving(np.where(is_even, most, most.clip(max=_MOST_CELLS[normals - 1])).tolist())

    @cached_property
    def _powers(self) -> sparse.csr_array:
        return to_powers(self._inner[0])

    @cached_property
    def _b_splines(self) -> Callable[..., Array]:
        return self._piecewise(np.eye(self._shape[0]))

    @cached_property
    def _flows(self) -> list[HeatFlow]:
        return [HeatFlow(inner) for inner in self._inner]

    @cached_property
    def _penalty(self) -> Array:
        return self._banded(self.curvature)

    @cached_property
    def curvature(self) -> sparse.sparray:
        """The quadratic form of the penalty."""
        squares = []
        for knots in reversed(self._knots):
            # Differences of slopes between the coefficients' own places vanish for a line.
            places = np.convolve(knots[1:-1], np.ones(3) / 3, mode="valid")
            slopes = np.diff(np.eye(len(places)), axis=0) / np.diff(places)[:, None]
            bends = np.diff(slopes, axis=0)
            bends = sparse.csr_array(bends / abs(bends).max(axis=1, keepdims=True))
            squares.append(bends.T @ bends)
        return reduce(sparse.kronsum, squares)

    def _banded(self, matrix: sparse.sparray) -> Array:
        entries = sparse.triu(matrix, format="coo")
        bands = np.zeros((self._bands + 1, matrix.shape[0]))
        bands[self._bands + entries.row - entries.col, entries.col] = entries.data
        return bands

    def _spline(self, coefficients: Array) -> Callable[..., Array]:
        if len(self._shape) > 1:
            return NdBSpline(self._knots, coefficients.reshape(*self._shape, -1), 3)
        size, columns = coefficients.shape
        if columns > size:  # Then it is cheaper to evaluate the B-splines themselves.
            return lambda z, nu=(0,): self._b_splines(z, nu) @ coefficients
        return self._piecewise(coefficients)

    def _piecewise(self, coefficients: Array) -> Callable[..., Array]:
        """Splines of one axis as piecewise polynomials, which are several times faster."""
        pieces = (self._powers @ coefficients).reshape(4, -1, coefficients.shape[1])
        spline = PPoly.construct_fast(pieces, self._inner[0])
        return lambda z, nu=(0,): spline(z[:, 0], nu[0])
