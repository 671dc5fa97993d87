"""Times and states at which a solution is held against the finite-element equation."""

from dataclasses import dataclass

import numpy as np

from ..backward.kernel import Call, evaluate
from ..backward.skeleton import Columns
from ..space.rule import Rule
from ..stochastic.protocols import Law
from ..stochastic.trajectory import Trajectory
from ..support.arrays import Array, row_norms
from ..support.parallel import Comm, collective
from .norms import HORIZON, NEARBY, Errors, last_level, over_time

_FIRST_SEED = 2**10  # beyond the usual seeds of the samples
_LAYER = 1 - np.geomspace(1 / 32, 1 / 2**13, 5)  # of T: stiff modes decay within the last interval
_SAME_TIME = 1e-9  # of T
_NUDGE = 0.02  # the noise's jump over √T: far above the solves' error, yet nearly linear


@dataclass(frozen=True)
class Snapshots:
    """Curves of states, and combinations of them that are values of q or differences for r.

    Attributes:
        times: (J + 1,), up to T.
        states: (J + 1, m, dim).
        mix: (m, K). It also weighs each curve.
        is_r: (K,).
        driven: The number of first times at which the driver is read. It then stays as it is.
    """

    times: Array
    states: Array
    mix: Array
    is_r: Array
    driven: int

    @classmethod
    def along_paths(
        cls, comm: Comm, law: Law, early: Array, paths: int, stream: int
    ) -> "Snapshots":
        """Random paths, each with a twin, at some times before T, and in the layer there.

        Each stream gives other ones.
        """
        random, T = np.random.default_rng(stream), law.times[-1]
        driven = np.union1d(early, T * np.array([HORIZON, _LAYER[0]]))
        driven = driven[np.r_[np.diff(driven) > _SAME_TIME * T, True]]
        times = np.r_[driven, T * _LAYER[driven[-1] + _SAME_TIME * T < T * _LAYER], T]
        own, weights = law.bundle(paths, _FIRST_SEED + stream)
        place = np.interp(times, law.times, np.arange(len(law.times)))
        below = np.minimum(place.astype(int), len(law.times) - 2)
        states = own[below] + (place - below)[:, None, None] * (own[below + 1] - own[below])

        # A jump of all noises with random signs has, on average, the square of the whole r.
        size = NEARBY * np.sqrt(T / law.noises)
        jumps = size * random.choice([-1.0, 1.0], (paths, law.noises))
        with collective(comm):
            moved = [law.nudge(t, x, jumps) for t, x in zip(times.tolist(), states, strict=True)]
        twins = np.array(moved)[:, range(paths), range(paths)]
        mix = np.kron([[1, -1 / size], [0, 1 / size]], np.diag(np.sqrt(paths * weights)))
        is_r = np.repeat([False, True], paths)
        return cls(times, np.concatenate([states, twins], axis=1), mix, is_r, len(driven))

    @classmethod
    def at_state(cls, comm: Comm, law: Law, t: float, state: Array, is_r: bool) -> "Snapshots":
        """One state that stays from t to T; or its neighbours along each noise."""
        times, states, mix = (
            np.unique([min(t, law.times[-1]), law.times[-1]]),
            state[None],
            np.eye(1),
        )
        if is_r:
            size = _NUDGE * np.sqrt(times[-1])
            signs = np.r_[np.eye(law.noises), -np.eye(law.noises)]
            with collective(comm):
                states, mix = law.nudge(t, states, size * signs)[0], signs / (2 * size)
        is_r_each = np.full(mix.shape[1], is_r)
        return cls(times, np.tile(states, (len(times), 1, 1)), mix, is_r_each, len(times) - 1)

    @property
    def shares(self) -> Array:
        """Factors (J + 1, 1) with which the squares of all snapshots add up to about the norms."""
        weights = np.r_[np.diff(self.times) / self.times[-1], 1.0]
        weights[0] = 1.0
        return np.sqrt(weights[:, None] / len(self.is_r))

    def mixed(self, values: Array) -> Array:
        """The combinations (K, ...) of values (m, ...) at the states."""
        return np.tensordot(self.mix, values, (0, 0))

    def columns(self, comm: Comm, calls: list[Call], offsets: Array | None = None) -> Columns:
        """The combinations of each call's values, in the order of call, combination and component.

        `offsets` (m, components, n) are the coefficients of what is first taken from the values.
        """
        shape = len(calls), self.mix.shape[1], calls[0].integrand.width

        def columns(rule: Rule, which: Array) -> Array:
            result, (index, kind, component) = (
                np.empty((len(which), len(rule))),
                np.unravel_index(which, shape),
            )
            for j in np.unique(index).tolist():
                wanted = np.flatnonzero(index == j)
                rows = np.flatnonzero(self.mix[:, kind[wanted]].any(axis=1))
                with collective(comm):
                    values = evaluate(rule, calls[j][rows]).T
                    calls[j].integrand.require_finite(values, calls[j].t)
                if offsets is not None:
                    values = values - offsets[rows].swapaxes(0, 1) @ rule.modes.T
                for c in np.unique(component[wanted]).tolist():
                    these = wanted[component[wanted] == c]
                    result[these] = self.mix[np.ix_(rows, kind[these])].T @ values[c]
            return result.T

        return columns

    def norms(self, coordinates: Array, until: float) -> Errors:
        """The norms of orthonormal coordinates (J + 1, K, components, count), up to a time."""
        squares = np.sum(coordinates**2, axis=(2, 3))
        levels = np.arange(last_level(self.times, until) + 1)
        q, r = (squares[levels][:, kind].mean(axis=1) for kind in (~self.is_r, self.is_r))
        return over_time(self.times, levels, q, r)

    def scales(self, sizes: Errors, rate: float) -> Array:
        """What errors (J + 1, K) are relative to, if they decay to t = 0 at this rate."""
        growth = np.exp(np.minimum(rate * self.times, 100))[:, None]
        whole = np.where(self.is_r, sizes.r, sizes.q)
        return np.minimum(whole, growth * np.where(self.is_r, sizes.initial_r, sizes.initial_q))


def eventful_times(trajectory: Trajectory, shares: Array) -> Array:
    """Quantiles of a density: half even, and half where the steps are short or q changes pace."""
    times = trajectory.law.times
    centres = np.array([fit.typical()[0] for fit in trajectory.q])
    steps = np.diff(times)
    turns = np.pad(row_norms(np.diff(np.diff(centres, axis=0) / steps[:, None], axis=0)), 1)
    # The last step is the layer's, which has its own times.
    parts = np.array([steps, np.ones_like(steps), turns[:-1] + turns[1:]])[
        :, : max(len(steps) - 1, 1)
    ]
    density = np.array([2, 1, 1]) @ (parts / (parts.sum(axis=1, keepdims=True) + 1e-300))
    return np.interp(
        shares,
        np.r_[0, density.cumsum()] / density.sum(),
        np.r_[times[: len(density)], max(times[-2], HORIZON * times[-1])],
    )
