"""A solution's coefficients as functions of time and state, also between the fitted times."""

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from ..support.arrays import Array, flatten_rows, row_norms
from ..support.errors import InputError
from ..support.validation import finite_array
from .chart import Chart, unwarped, warped
from .fit import Fit
from .protocols import Law
from .sampling import REACH

type FieldName = Literal["q", "r"]

_OUTRUN = 0.6  # An entry that moves by this share of its sampled range between two fits is thin.


@dataclass(frozen=True)
class Trajectory:
    """The modal coefficients of q and r at each time of `law`, as functions of the state.

    Attributes:
        rates: The modes' eigenvalues λ. Between two times a mode is a quadratic in t plus a
            multiple of exp(λt). Without them it is linear.
        glides: Whether an entry that moves faster than it spreads, as a running integral does, is
            taken along to the times between which it is interpolated.
        nodes: The times in a stencil. With four, it errs less than a second-order scheme.
        raised: By the index of a date of exercise, the fields just before it, and q on it. The
            fits `q` and `r` hold just after it, and no stencil crosses it.
    """

    q: list[Fit]
    r: list[Fit]
    law: Law
    rates: Array | None = None
    glides: bool = True
    nodes: int = 4
    raised: Mapping[int, Mapping[str, Fit]] = dataclasses.field(default_factory=dict)

    def at(self, field: FieldName, t: float, states: Array) -> Array:
        """The coefficients (m, ...) at time t."""
        nodes, plain = self.stencil(t)
        fits = self._fits(field, nodes)
        if len(nodes) == 1:
            return fits[nodes[0]](states)
        weights = plain if self.rates is None else _weights(self.law.times[nodes], t, self.rates)
        terms = zip(nodes, weights, self._shifts(nodes, plain), strict=True)
        return np.sum([weight * fits[j](states + shift) for j, weight, shift in terms], axis=0)

    def in_modes(self, overlap: Array) -> "Trajectory":
        """Roughly the same in other modes, whose products with these are (n, others)."""
        q, r = ([in_modes(fit, overlap) for fit in fits] for fits in (self.q, self.r))
        raised = {
            j: {name: in_modes(fit, overlap) for name, fit in fits.items()}
            for j, fits in self.raised.items()
        }
        return replace(self, q=q, r=r, rates=None, raised=raised)

    def glide(self, t: float, j: int) -> Array:
        """What takes states of the j-th time, which is in the stencil of t, along to t."""
        nodes, plain = self.stencil(t)
        return -self._shifts(nodes, plain)[nodes.index(j)]

    def moments(self, field: FieldName, t: float) -> tuple[Array, list[tuple[float, Array]]]:
        """The mean at t, and deviations (k, ...) whose weighted squares sum to the variance."""
        means, spreads, (nodes, weights) = [], [], self.stencil(t)
        for j, weight in zip(nodes, weights, strict=True):
            states, chances = self.law.points(j)
            if self.rates is None:
                values = self._fits(field, nodes)[j](states)
            else:
                values = self.at(field, t, states + self.glide(t, j))
            mean = np.tensordot(chances, values, axes=1)
            deviations = flatten_rows(values - mean) * np.sqrt(chances)[:, None]
            variances, axes = np.linalg.eigh(deviations.T @ deviations)
            kept = variances > 1e-15 * variances[-1]
            factors = (axes[:, kept] * np.sqrt(variances[kept])).T.reshape(-1, *mean.shape)
            means.append(weight * mean)
            spreads.append((float(weight), factors))
        return np.sum(means, axis=0), spreads

    def unsupported(self, field: FieldName, t: float, mean: Array) -> float:
        """The share of the variance near t that comes from states beyond the samples' reach."""
        j, _ = locate(self.law.times, t)[-1]
        fit, (states, chances) = getattr(self, field)[j], self.law.points(j)
        is_beyond = (abs(fit.chart(states)) > REACH).any(axis=1)
        if not is_beyond.any():
            return 0.0
        squares = chances * row_norms(fit(states) - mean) ** 2
        return float(squares[is_beyond].sum() / (squares.sum() + 1e-12 * np.sum(mean**2) + 1e-300))

    def stencil(self, t: float) -> tuple[list[int], Array]:
        """The indices of the times that give the value at t, and their weights in a polynomial."""
        times = self.law.times
        nodes, weights = map(list, zip(*locate(times, t), strict=True))
        if len(nodes) == 1 or self.rates is None:
            return nodes, np.array(weights)
        # Earlier times come first, as the solution is smoother there. Times much closer than this
        # step would magnify the fits' errors.
        least = (times[nodes[1]] - times[nodes[0]]) / 2
        first = max((j for j in self.raised if j <= nodes[0]), default=0)
        last = min((j for j in self.raised if j >= nodes[1]), default=len(times) - 1)
        while len(nodes) < self.nodes:
            earlier = int(np.searchsorted(times, times[nodes[0]] - least, side="right")) - 1
            later = int(np.searchsorted(times, times[nodes[-1]] + least))
            if earlier < first and later >= last:
                break
            nodes = [earlier, *nodes] if earlier >= first else [*nodes, later]
        return nodes, _weights(times[nodes], t, np.zeros(1))[:, 0]

    def _fits(self, field: FieldName, nodes: list[int]) -> dict[int, Fit]:
        fits = {j: getattr(self, field)[j] for j in nodes}
        if nodes[-1] in self.raised and (field == "q" or len(nodes) > 1):
            fits[nodes[-1]] = self.raised[nodes[-1]][field]
        return fits

    def _shifts(self, nodes: list[int], weights: Array) -> Array:
        centres = _thin_centres([self.q[j].chart for j in nodes]) * self.glides
        return centres - weights @ centres


def in_modes(fit: Fit, overlap: Array) -> Fit:
    """As `Trajectory.in_modes`, for one fit."""
    return replace(fit, coefficients=np.tensordot(fit.coefficients, overlap, 1))


def locate(times: Array, t: float) -> list[tuple[int, float]]:
    """The indices and weights that interpolate at t: one index if t is a time of the partition."""
    slack = 1e-12 * times[-1]
    value = finite_array("t", t)
    if value.ndim or not -slack <= value <= times[-1] + slack:
        raise InputError(f"t must be one time between 0 and T = {times[-1]:g}, not {t}.")
    nearest = int(np.argmin(abs(times - value)))
    if abs(times[nearest] - value) <= slack:
        return [(nearest, 1.0)]
    j = int(np.searchsorted(times, value))
    weight = float((value - times[j - 1]) / (times[j] - times[j - 1]))
    return [(j - 1, 1 - weight), (j, weight)]


def _weights(times: Array, t: float, rates: Array) -> Array:
    """The weights (times, rates) that are exact for exp(λt) and the powers of t that fit in."""
    count, span = len(times), times[-1] - times[0]
    s, z = (np.r_[times, t] - times[-1]) / span, rates[:, None] * span
    # For a small λ, what the powers leave of the exponential's series, scaled to the next power.
    series = sum(
        z.clip(max=1) ** k * s ** (count - 1 + k) / math.factorial(count - 1 + k) for k in range(16)
    )
    basis = np.empty((len(rates), count, count + 1))
    basis[:, :-1] = s ** np.arange(count - 1)[:, None]
    basis[:, -1] = np.where(z > 1, np.exp(z * s), series)
    return np.linalg.solve(basis[..., :-1], basis[..., -1:])[..., 0].T


def _thin_centres(charts: list[Chart]) -> Array:
    """The charts' centres (charts, dim), in the entries that leave one chart's range in another."""
    centres = np.concatenate([unwarped(chart.centre[None], chart.warp) for chart in charts])
    moves = [abs(warped(centres, c.warp) - c.centre) > _OUTRUN * c.slack for c in charts]
    return centres * np.any(moves, axis=(0, 1))
