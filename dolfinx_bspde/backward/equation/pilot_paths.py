"""Pilot paths of the state. They depend on the problem alone, and not on any setting."""

from typing import NamedTuple

import numpy as np

from ...stochastic.sampling import Sampling
from ...support.arrays import Array
from ...support.errors import LongStepError
from ..quadrature.kernel import Integrand
from .problem import ProblemData

COVERED_TIMES = 512
"""What a term does for less than the time between two may go unseen."""

_STEPS, _PATHS = 16, 32
_COVERED_STATES = 1024  # So many states are spread over all those times.
_FEW_TIMES, _FEW_PATHS = 4, 8
_MOST_STEPS = 2**14  # A state that needs more cannot be solved for either.


class PilotPaths(NamedTuple):
    """Weighted paths (times, count, dim) that reach into the tails, at equally spaced times."""

    times: Array
    paths: Array
    weights: Array

    def thinned(self) -> "PilotPaths":
        """A few times and paths, for a rough mean."""
        across, along = len(self.weights) // _FEW_PATHS, _STEPS // _FEW_TIMES
        some, levels = slice(across // 2, None, across), slice(along // 2, None, along)
        weights = self.weights[some]
        return PilotPaths(self.times[levels], self.paths[levels, some], weights / weights.sum())

    def covering(self, problem: ProblemData, term: Integrand) -> list[tuple[float, Array]]:
        """Times, each with a few states, that show a term in all its variety."""
        is_random = problem.is_random(term)
        count = COVERED_TIMES if "t" in term.names else _STEPS if is_random else 1
        stride = max(count * _PATHS // _COVERED_STATES, 1)
        times = ((np.arange(count) + 0.5) / count * self.times[-1]).tolist()
        nearest = self.paths[np.rint(np.array(times) / self.times[1]).astype(int)]
        return [
            (t, states[k % stride :: stride] if is_random else states[:1])
            for k, (t, states) in enumerate(zip(times, nearest, strict=True))
        ]


def pilot_paths_of(problem: ProblemData) -> PilotPaths:
    """The same on every rank. Run it inside `collective`."""
    if problem.is_deterministic:
        times, paths = (
            np.linspace(0, problem.T, _STEPS + 1),
            (_STEPS + 1, _PATHS, problem.state.dim),
        )
        return PilotPaths(times, np.zeros(paths), np.full(_PATHS, 1 / _PATHS))
    steps, sampling = _STEPS, Sampling(0, _PATHS, range(_PATHS))
    while True:
        try:
            process = problem.state.discretise(np.linspace(0, problem.T, steps + 1), sampling)
        except LongStepError as error:
            if (steps := steps * int(np.ceil(error.factor))) > _MOST_STEPS:
                raise
        else:
            law = process.law(np.arange(0, steps + 1, steps // _STEPS))
            return PilotPaths(law.times, *law.bundle(_PATHS, 0))
