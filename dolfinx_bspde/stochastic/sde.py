"""A user's stochastic differential equation, and one step of it."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..support.arrays import Array
from ..support.callables import NamedCallable
from ..support.errors import InputError
from ..support.validation import finite_array

_NEAR = 0.35  # a barrier is near if a step's deviation is this share of the way to it
_MARGIN = 1e-3  # a step covers at most all but this share of the way to a barrier
_VANISHED = 1e-3  # a coefficient that falls to this share at 0 counts as 0 there
_NO_BOUND = 1e300  # stands for infinity, whose products with 0 would be NaN
_SPREAD_STEPS = 8  # midpoint steps along the noise; the samples need only be near the exact flow


class SDE:
    """dX = drift dt + volatility dW, evaluated on arrays of states (m, dim)."""

    corrects_ito = True

    def __init__(
        self, initial: Any, drift: Callable[..., Any], volatility: Callable[..., Any], bounds: Any
    ) -> None:
        self.initial = np.atleast_1d(finite_array("initial", initial))
        if self.initial.ndim != 1 or not self.initial.size:
            raise InputError("initial must be a number or a flat list of numbers.")
        self.dim = len(self.initial)
        self._bounds = _checked_bounds(bounds, self.initial)
        self._drift = NamedCallable("drift", drift, ("t", "state"))
        self._volatility = NamedCallable("volatility", volatility, ("t", "state"))
        self.noises = 60  # until it is known, see `_entries`
        shape = self._entries(self._volatility, 0.0, self.initial[None]).shape[1:]
        if self.dim > 1 and (len(shape) != 2 or shape[0] != self.dim):
            raise InputError(
                f"volatility must return (dim, noises) entries, one row for each of the {self.dim}"
                f" entries of the state, as in [[1], [0]]; it returned shape {shape}."
            )
        self.noises = int(np.prod(shape)) // self.dim
        self.drift(0.0, self.initial[None])

    def drift(self, t: float, states: Array) -> Array:
        """(m, dim)."""
        return self._checked(self._drift, t, states, (self.dim,))

    def volatility(self, t: float, states: Array) -> Array:
        """(m, dim, noises)."""
        return self._checked(self._volatility, t, states, (self.dim, self.noises))

    def step(self, t: float, h: float, x: Array, dw: Array) -> Array:
        """The states (m, L, dim) after increments dw (m or 1, L, noises).

        This is Platen's derivative-free scheme, of weak order 2 if the noises commute.
        """
        (m, dim), noises, root = x.shape, self.noises, np.sqrt(h)
        a, b = self.drift(t, x), self.volatility(t, x)
        drifted = (x + h * a)[:, None]
        offsets = root * b.swapaxes(1, 2)
        supports = np.concatenate([drifted + offsets, drifted - offsets, drifted], axis=1)
        around = self.volatility(t + h, self._confine(t, x, supports).reshape(-1, dim))
        around = around.reshape(m, 2 * noises + 1, dim, noises)
        up, down, middle = around[:, :noises], around[:, noises:-1], around[:, -1]
        later_b = middle + 0.5 * (up + down - 2 * middle[:, None]).sum(axis=1)
        slopes = ((up - down) / (2 * root)).swapaxes(2, 3).reshape(m, noises**2, dim)
        squares = dw[..., :, None] * dw[..., None, :] - h * np.eye(noises)

        euler = self._confine(t, x, drifted + dw @ b.swapaxes(1, 2))
        later_a = self.drift(t + h, euler.reshape(-1, dim)).reshape(euler.shape)
        change = h * (a[:, None] + later_a) + dw @ (b + later_b).swapaxes(1, 2)
        change += squares.reshape(*dw.shape[:2], noises**2) @ slopes
        moved = x[:, None] + change / 2
        self._mend_near_barriers(t, h, x, (a, b, middle), dw, moved)
        return self._confine(t, x, moved)

    def _mend_near_barriers(
        self,
        t: float,
        h: float,
        x: Array,
        terms: tuple[Array, Array, Array],
        dw: Array,
        moved: Array,
    ) -> None:
        """Within a few steps' reach of a barrier, move log-normally with the right two moments.

        Merely stopping there would push the mean away from it, however short the steps.
        """
        a, b, later_b = terms
        variance = h / 2 * np.sum(b**2 + later_b**2, axis=2)
        barrier, is_given = np.zeros_like(x), np.zeros(x.shape, dtype=bool)
        if self._bounds is not None:
            low, high = self._bounds
            nearest = np.where(x - low < high - x, low, high)
            is_given = abs(nearest) < _NO_BOUND
            barrier[is_given] = nearest[is_given]
        near = (variance > (_NEAR * (x + h * a - barrier)) ** 2) & (x != barrier)
        for i in np.flatnonzero(near.any(axis=0)):
            rows = np.flatnonzero(near[:, i])
            stops = is_given[rows, i]
            stops[~stops] = self._stops_at_zero(t, x[rows[~stops]], int(i))
            if not len(rows := rows[stops]):
                continue
            drifted = self._confine(t, x[rows], (x + h * a)[rows, None])[:, 0]
            mean = x[rows] + h / 2 * (a[rows] + self.drift(t + h, drifted))
            gap = self._confine(t, x[rows], mean[:, None])[:, 0, i] - barrier[rows, i]
            spread = np.sqrt(np.log1p(variance[rows, i] / gap**2).clip(max=4.0))[:, None]
            direction = np.sign(gap)[:, None] * (b + later_b)[rows, i]
            direction /= np.sqrt(h) * np.linalg.norm(direction, axis=1, keepdims=True) + 1e-300
            normal = np.sum((dw if len(dw) == 1 else dw[rows]) * direction[:, None], axis=2)
            factor = np.exp(spread * normal - spread**2 / 2)
            moved[rows, :, i] = barrier[rows, i, None] + gap[:, None] * factor

    def spread(self, dw: Array) -> Array:
        """The initial state moved by the noise dw (m, noises) alone, in no time.

        The process comes arbitrarily close to these states at once, so they are within its reach.
        """
        x, piece = np.tile(self.initial, (len(dw), 1)), dw[:, :, None] / _SPREAD_STEPS
        for _ in range(_SPREAD_STEPS):
            half = self._confine(0.0, x, x[:, None] + (self.volatility(0.0, x) @ piece / 2).mT)
            x = self._confine(0.0, x, x[:, None] + (self.volatility(0.0, half[:, 0]) @ piece).mT)[
                :, 0
            ]
        return x

    def _confine(self, t: float, start: Array, moved: Array) -> Array:
        """Stop moves (m, L, dim) short of the bounds, and of 0 where the process cannot pass it."""
        if self._bounds is not None:
            low, high = (b + _MARGIN * (start[:, None] - b) for b in self._bounds)
            moved = np.clip(moved, low, high)
        crossing = (moved - _MARGIN * start[:, None]) * start[:, None] < 0
        for i in np.flatnonzero(crossing.any(axis=(0, 1))):
            rows = np.flatnonzero(crossing[:, :, i].any(axis=1))
            rows = rows[self._stops_at_zero(t, start[rows], int(i))]
            floor = np.copysign(np.maximum(_MARGIN * abs(start[rows, i]), 1e-100), start[rows, i])
            moved[rows, :, i] = np.where(crossing[rows, :, i], floor[:, None], moved[rows, :, i])
        return moved

    def _stops_at_zero(self, t: float, states: Array, i: int) -> Array:
        """Whether entry i's noise vanishes just short of 0, with no drift that carries it on."""
        edge = states.copy()
        edge[:, i] *= 1e-30
        both = np.r_[states, edge]
        noise = abs(self._shaped(self._volatility, t, both, (self.dim, self.noises))[:, i]).max(
            axis=1
        )
        push = self._shaped(self._drift, t, both, (self.dim,))[:, i] * np.sign(both[:, i])
        (noise, edge_noise), (push, edge_push) = np.split(noise, 2), np.split(push, 2)
        vanishes = ~(edge_noise > _VANISHED * noise) & ~(edge_push < -_VANISHED * abs(push))
        # An entry with no noise stops only if its drift fades, which an integral's does not.
        return np.where(noise > 0, vanishes, abs(edge_push) < _VANISHED * abs(push))

    def _checked(self, f: NamedCallable, t: float, states: Array, shape: tuple[int, ...]) -> Array:
        values = self._shaped(f, t, states, shape)
        f.require_finite(values, t, "If the state must keep within limits, give them as bounds=.")
        return values

    def _shaped(self, f: NamedCallable, t: float, states: Array, shape: tuple[int, ...]) -> Array:
        values = self._entries(f, t, states)
        if values.ndim == 1:
            return np.broadcast_to(values.reshape(-1, *[1] * len(shape)), (len(states), *shape))
        if np.prod(values.shape[1:]) != np.prod(shape):
            raise InputError(f"{f.role} must return {shape} entries, not {values.shape[1:]}.")
        return values.reshape(len(states), *shape)

    def _entries(self, f: NamedCallable, t: float, states: Array) -> Array:
        """What the callable returns, with the samples first."""
        # With more samples than entries, an axis of samples is known by its length.
        missing = max(0, max(self.dim, self.noises) + 1 - len(states))
        padded = np.concatenate(
            [states, np.tile(states[:1] if len(states) else self.initial, (missing, 1))]
        )
        with np.errstate(all="ignore"):
            result = f.call({"t": t, "state": padded.T[:, :, None]})
        try:
            values = _per_sample(result, len(padded))
        except (TypeError, ValueError) as error:
            raise InputError(
                f"{f.role} must return a table of entries, each a number or an array with one value"
                " for each sample."
            ) from error
        return np.moveaxis(values, -1, 0)[: len(states)]


def _per_sample(result: Any, samples: int) -> Array:
    if isinstance(result, list | tuple):
        entries = [_per_sample(entry, samples) for entry in result]
        if len({entry.shape for entry in entries}) > 1:
            entries = [entry.reshape(samples) for entry in entries]
        return np.stack(entries)
    values = np.asarray(result).astype(float, casting="same_kind")
    if values.shape[-2:] == (samples, 1):
        return values[..., 0]
    if values.shape[-1:] == (samples,):
        return values
    return np.broadcast_to(values[..., None], (*values.shape, samples))


def _checked_bounds(bounds: Any, initial: Array) -> tuple[Array, Array] | None:
    if bounds is None:
        return None
    try:
        low, high = (np.broadcast_to(np.array(b, dtype=float), initial.shape) for b in bounds)
    except (TypeError, ValueError) as error:
        raise InputError(
            "bounds must be (lower, upper), each a number or one for each entry."
        ) from error
    if not ((low <= initial) & (initial <= high)).all():
        raise InputError(
            "initial must lie within bounds. Use -np.inf or np.inf where there is none."
        )
    return low.clip(-_NO_BOUND), high.clip(max=_NO_BOUND)
