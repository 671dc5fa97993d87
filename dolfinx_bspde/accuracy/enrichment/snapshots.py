"""The times and states at which a solution's residual is taken."""

from dataclasses import dataclass

import numpy as np

from ...backward.quadrature.interpolative import Columns
from ...backward.quadrature.kernel import Call, evaluate
from ...backward.result.norms import HORIZON, NEARBY
from ...space.rule import Rule
from ...stochastic.trajectory import Trajectory
from ...support.arrays import Array, row_norms
from ...support.parallel import Comm, collective

_FIRST_SEED = 2**10  # This lies beyond the usual seeds of the samples.
# This share of T is a time in the terminal layer, whose errors last beyond it.
_LATE = (1 + HORIZON) / 2
_SAME_TIME = 1e-9  # Times that differ by this share of T are one.
_JITTER = 0.4  # The times move by this share of their spacing, so that no two rounds share them.


@dataclass(frozen=True)
class Snapshots:
    """m paths of the state, and K combinations of a field's values along them.

    Each of m / 2 random paths has a twin whose noise has jumped by a small δ. The value on a path
    is a snapshot for q. The difference from its twin, over δ, is one for r.

    Attributes:
        times: (J + 1,), up to T.
        states: (J + 1, m, dim).
        mix: (m, K), the combinations. They hold each path's weight too.
        is_r: (K,), which of them are for r.
    """

    times: Array
    states: Array
    mix: Array
    is_r: Array

    @classmethod
    def along_paths(
        cls, comm: Comm, trajectory: Trajectory, count: int, paths: int, stream: int
    ) -> "Snapshots":
        """Random paths, each with a twin, at `count` times before the terminal layer and in it.

        Each stream gives other ones. Collective.
        """
        law, random = trajectory.law, np.random.default_rng(stream)
        shares = (np.arange(count) + np.r_[0, random.uniform(-_JITTER, _JITTER, count - 1)]) / count
        early, T = comm.bcast(_eventful_times(trajectory, shares)), law.times[-1]
        times = np.union1d(early, T * np.array([HORIZON, _LATE, 1]))
        times = times[np.r_[np.diff(times) > _SAME_TIME * T, True]]
        own, weights = law.bundle(paths, _FIRST_SEED + stream)
        place = np.interp(times, law.times, np.arange(len(law.times)))
        below = np.minimum(place.astype(int), len(law.times) - 2)
        states = own[below] + (place - below)[:, None, None] * (own[below + 1] - own[below])

        # A jump of all noises with random signs has, on average, the square of the whole r.
        size = NEARBY * np.sqrt(law.memory / law.noises)
        jumps = size * random.choice([-1.0, 1.0], (paths, law.noises))
        with collective(comm):
            moved = [law.nudge(t, x, jumps) for t, x in zip(times.tolist(), states, strict=True)]
        twins = np.array(moved)[:, range(paths), range(paths)]
        mix = np.kron([[1, -1 / size], [0, 1 / size]], np.diag(np.sqrt(paths * weights)))
        is_r = np.repeat([False, True], paths)
        return cls(times, np.concatenate([states, twins], axis=1), mix, is_r)

    @property
    def before_T(self) -> list[tuple[float, Array]]:
        """Each time but the last, with its states."""
        return list(zip(self.times[:-1].tolist(), self.states, strict=False))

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
                    taken = (
                        rule.modes @ offsets[rows].swapaxes(0, 1).reshape(-1, offsets.shape[2]).T
                    )
                    values = values - taken.T.reshape(values.shape)
                for c in np.unique(component[wanted]).tolist():
                    these = wanted[component[wanted] == c]
                    result[these] = self.mix[np.ix_(rows, kind[these])].T @ values[c]
            return result.T

        return columns


def _eventful_times(trajectory: Trajectory, shares: Array) -> Array:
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
