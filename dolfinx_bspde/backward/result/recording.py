"""Records a solution's obstacle at the nodes, so that the exercise region can be stored."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ...space.operator import with_ghosts
from ...space.tabulation import at_nodes
from ...stochastic.fit import Fit
from ...stochastic.level import Level
from ...stochastic.protocols import Law
from ...support.arrays import Array
from ...support.parallel import collective
from ...support.reporting import Stopwatch, withheld
from ..quadrature.empirical import EmpiricalInterpolation
from ..quadrature.kernel import Call, Integrand
from .exercise_region import ExerciseRegion
from .solution import SolutionData

_PRECISION = 1e-10  # The shapes hold the obstacle to this share of the solution's size.
_TRAINING_SAMPLES = 1024  # They are found from so many times and states.
_MOST_PATHS = 128
_DEPTH = 10  # An obstacle this many times the solution's size below 0 is as good as none.


class _Floored:
    """An integrand that is cut off below."""

    def __init__(self, integrand: Integrand, floor: float) -> None:
        self._integrand, self._floor = integrand, floor
        self.names, self.width, self.role = integrand.names, integrand.width, integrand.role

    def __call__(self, arguments: Mapping[str, Any], samples: int, points: int) -> Array:
        return np.maximum(self._integrand(arguments, samples, points), self._floor)

    def require_finite(self, values: Array, t: float) -> None:
        self._integrand.require_finite(values, t)


def record_exercise(solution: SolutionData) -> ExerciseRegion:
    """Write the obstacle at the nodes as ψ(t, x, state) ≈ Σ c_k(t, state) s_k(x). Collective.

    The shapes s come from empirical interpolation, and the factors c are fitted in the solution's
    regression space. If the obstacle holds at T, the terminal value is written likewise, as the
    continuation value there.
    """
    problem, times = solution.require_source("").problem, solution.settings.times
    continuation, last = dict(solution.continuation), len(times) - 1
    holds_at_T = problem.dates is None or problem.dates[-1] == problem.T
    indices = [*continuation, *[last] * bool(holds_at_T)]
    recorder = _Recorder(solution, indices)
    obstacle, slack = {}, {}
    for k in reversed(indices):
        (obstacle[k], slack[k]), *terminal = recorder.fitted(k)
        for continuation[k], error in terminal:
            slack[k] = max(slack[k], error)
    return ExerciseRegion(
        times,
        problem.is_american,
        recorder.shapes,
        obstacle,
        slack,
        continuation,
        problem.is_positive,
    )


class _Recorder:
    """Finds the shapes of a solution's obstacle at the times with these indices. Collective."""

    def __init__(self, solution: SolutionData, indices: list[int]) -> None:
        source, V = solution.require_source(""), solution.basis.V
        self._problem, self._times, self._comm = (
            source.problem,
            solution.settings.times,
            V.mesh.comm,
        )
        with withheld():
            self._run = source.run(solution.settings, Stopwatch())
        owned = np.arange(V.dofmap.index_map.size_local)
        nodes = at_nodes(V, owned, solution.modes[owned], source.elements.coefficients)
        highest = self._comm.allreduce(abs(nodes.modes).max(initial=0.0), op=max)
        self._size = highest * max(fit.magnitude() for fit in solution.trajectory.q)
        assert self._problem.obstacle is not None
        self._obstacle = _Floored(self._problem.obstacle, -_DEPTH * self._size)
        calls = self._training_calls(solution.trajectory.law, indices)
        self._interpolation = EmpiricalInterpolation(nodes, calls, _PRECISION, self._size)
        fields = self._interpolation.fields
        self._heights = self._comm.allreduce(abs(fields).max(axis=0, initial=0.0), op=np.maximum)
        self.shapes = with_ghosts(V, owned, fields) if fields.shape[1] else solution.modes[:, :0]

    def fitted(self, k: int) -> list[tuple[Fit, float]]:
        """The factors of each callable at the k-th time, and a bound for the error at a node."""
        with withheld():
            level = self._run.levels[self._run.outputs[k]]
        return [self._fit(level, call) for call in self._calls(k, level.states)]

    def _calls(self, k: int, states: Array) -> list[Call]:
        """The obstacle at the k-th time, and at T the terminal value too."""
        call = self._problem.call(self._obstacle, float(self._times[k]), states)
        return [call, self._problem.terminal_call(states)] if k == len(self._times) - 1 else [call]

    def _training_calls(self, law: Law, indices: list[int]) -> list[Call]:
        problem, is_random = self._problem, self._problem.is_random(self._obstacle)
        needs_paths = is_random or problem.is_random(problem.terminal)
        count = max(_TRAINING_SAMPLES // len(indices), 2) if needs_paths else 1
        paths = law.bundle(min(count, _MOST_PATHS), 0)[0]
        changes = is_random or "t" in self._obstacle.names
        return [c for k in (indices if changes else indices[-1:]) for c in self._calls(k, paths[k])]

    def _fit(self, level: Level, call: Call) -> tuple[Fit, float]:
        with collective(self._comm):
            rows = np.arange(call.samples) * call.varies
            mix = self._interpolation(call if call.varies else call[:1])
        (fit,) = level.fit(mix.factors[rows])
        errors = abs(fit(level.states) - mix.factors[rows]) @ self._heights
        worst = (errors.max(axis=1, initial=0.0) + mix.misfits[rows]).max(initial=0.0)
        return fit, self._comm.allreduce(float(worst + _PRECISION * self._size), op=max)
