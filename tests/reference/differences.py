"""Finite differences for the PDE that a BSPDE is when its data depend on a Markov state.

It shares no code with the package.
"""

from functools import cache, reduce

import numpy as np
from scipy import sparse
from scipy.ndimage import map_coordinates
from scipy.sparse.linalg import splu

TICKS = 128
"""Fields are known at multiples of T / TICKS."""


def derivatives(nodes):
    """The first and second difference. The ends are one-sided, and have no curvature."""
    n, h = len(nodes), nodes[1] - nodes[0]
    first = sparse.diags_array([-0.5, 0.5], offsets=[-1, 1], shape=(n, n)).tolil()
    second = sparse.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(n, n)).tolil()
    first[0, :3], first[-1, -3:] = [-1.5, 2, -0.5], [0.5, -2, 1.5]
    second[[0, -1]] = 0
    return first.tocsr() / h, second.tocsr() / h**2


class Grid:
    """The solution of a `RandomProblem` at some ticks, with `fineness` times the base cells."""

    def __init__(self, case, fineness, ticks):
        model, is_flat = case.model, case.model.dim == 1 and case.diffusion is None
        self._model = model
        cells = fineness * (800 if is_flat else 200 if model.dim == 1 else 110)
        # No noise smooths a kink in an integral.
        shares = [0.6, 3] if model.dim > model.noises else [1 + (model.name == "root")] * model.dim
        ranges = zip(model.ranges(case.T, case.slope), shares, strict=True)
        self._axes = [np.linspace(*ends, round(share * cells) + 1) for ends, share in ranges]
        self._axes.append(np.linspace(0, 1, 32 * fineness + 1) if case.diffusion else np.r_[0.5])
        *y, x = (a.ravel() for a in np.meshgrid(*self._axes, indexing="ij"))
        y, shape = np.array(y), [len(axis) for axis in self._axes]

        def along(k, matrix):
            factors = [matrix if i == k else sparse.eye_array(n) for i, n in enumerate(shape)]
            return reduce(sparse.kron, factors).tocsr()

        def times(values, matrix):
            return sparse.diags_array(values + 0 * x) @ matrix

        pairs = [[along(k, d) for d in derivatives(self._axes[k])] for k in range(model.dim)]
        drift, volatility = model.drift(y), model.volatility(y)
        generator = sum(times(drift[i], pairs[i][0]) for i in range(model.dim))
        for i, j in np.ndindex(model.dim, model.dim):
            rate = sum(a * b for a, b in zip(volatility[i], volatility[j], strict=True)) / 2
            generator += times(rate, pairs[i][1] if i == j else pairs[i][0] @ pairs[j][0])
        slopes = [
            sum(times(volatility[i][k], pairs[i][0]) for i in range(model.dim))
            for k in range(model.noises)
        ]
        inside = 1.0
        if case.diffusion:
            generator += case.diffusion * along(model.dim, derivatives(self._axes[-1])[1])
            inside = (x > 0) & (x < 1)
        generator.eliminate_zeros()

        @cache
        def inverse(h):
            matrix = (sparse.eye_array(len(x)) - h * generator).tocsc()
            options = {"diag_pivot_thresh": 0.01, "options": {"SymmetricMode": True}}
            return splu(matrix, permc_spec="MMD_AT_PLUS_A", **options).solve

        def f(t, q):
            return inside * case.driver(t, x, y, q, [slope @ q for slope in slopes])

        # Means over the cells keep a kink or a jump of second order, wherever it falls.
        parts = 128 if model.dim == 1 else 7
        widths = np.array([axis[1] - axis[0] for axis in self._axes[:-1]])
        offsets = [
            widths * ((np.array(k) + 0.5) / parts - 0.5) for k in np.ndindex(*[parts] * model.dim)
        ]
        q = sum(case.terminal(x, y + offset[:, None]) for offset in offsets) / len(offsets)

        # The implicit-explicit scheme ARS(2,2,2), with steps that halve toward T.
        each = fineness * max(2 if is_flat else 1, int(np.ceil(case.slope**2 * case.T / 32)))
        halvings = 10 if is_flat else 5
        sizes = np.r_[
            np.repeat(0.5 ** np.r_[halvings, halvings:0:-1], 2 * each), np.ones((TICKS - 2) * each)
        ]
        g, tick, self._fields = 1 - 0.5**0.5, float(TICKS), {TICKS: q.reshape(1, *shape)}
        d = 1 - 1 / (2 * g)
        for size in sizes / each:
            t, h = tick * case.T / TICKS, size * case.T / TICKS
            first = f(t, q)
            stage = inverse(g * h)(q - g * h * first)
            rest = (1 - g) * (generator @ stage) - d * first - (1 - d) * f(t - g * h, stage)
            q, tick = inverse(g * h)(q + h * rest), tick - size
            if abs(tick - round(tick)) < 1e-7 and round(tick) in ticks:
                fields = [q, *(first @ q for first, _ in pairs)]
                self._fields[round(tick)] = np.reshape(fields, (-1, *shape))

    def __call__(self, tick, y, x):
        """q and each r, (1 + noises, states, points), at states (dim, states) and nodes x."""
        places = [(v - a[0]) / (a[1] - a[0]) for v, a in zip(y, self._axes, strict=False)]
        columns = np.rint(x * (len(self._axes[-1]) - 1)).astype(int)
        q, *gradient = np.array(
            [
                [map_coordinates(field[..., k], places, mode="nearest") for k in columns]
                for field in self._fields[tick]
            ]
        ).swapaxes(1, 2)
        rows = zip(self._model.volatility(y[:, :, None]), gradient, strict=False)
        return np.array(
            [q, *map(sum, zip(*([s * slope for s in row] for row, slope in rows), strict=True))]
        )


def extrapolated(coarse, fine):
    """Richardson's values, from those of two grids at each tick."""
    return {tick: (4 * fine[tick] - coarse[tick]) / 3 for tick in fine}
