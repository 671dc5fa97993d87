"""Records a solution's obstacle at the nodes, so that the exercise region can be stored."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ...space.operator import with_ghosts
from ...space.tabulation import at_nodes
from ...stochastic.fit import Fit
from ...stochastic.level import Level
from ...support.arrays import Array
from ...support.parallel import collective
from ...support.reporting import Stopwatch, withheld
from ..quadrature.empirical import EmpiricalInterpolation
from ..quadrature.kernel import Call, Integrand
from .exercise_region import ExerciseRegion
from .solution import SolutionData

_PRECISION = 1e-10  # of the solution's size
_TRAINING_SAMPLES = 1024  # times and states from which the shapes are learnt
_MOST_PATHS = 128
_DEPTH = 10  # times the solution's size: an obstacle below that is as good as none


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
    """Collective."""
    source, comm = solution.require_source(""), solution.basis.comm
    problem, V, times = source.problem, solution.basis.V, solution.settings.times
    assert problem.obstacle is not None
    with withheld():
        run = source.run(solution.settings, Stopwatch())
    owned, last = np.arange(V.dofmap.index_map.size_local), len(times) - 1
    nodes = at_nodes(V, owned, solution.modes[owned], source.elements.coefficients)
    highest = comm.allreduce(abs(nodes.modes).max(initial=0.0), op=max)
    size = highest * max(fit.magnitude() for fit in solution.trajectory.q)
    obstacle, continuation = _Floored(problem.obstacle, -_DEPTH * size), dict(solution.continuation)
    is_final = problem.dates is None or problem.dates[-1] == problem.T

    def calls(k: int, states: Array) -> list[Call]:
        call = problem.call(obstacle, float(times[k]), states)
        return [call, problem.terminal_call(states)] if k == last else [call]

    indices, law = [*continuation, *[last] * bool(is_final)], solution.trajectory.law
    is_random = problem.is_random(obstacle) or problem.is_random(problem.terminal)
    count = max(_TRAINING_SAMPLES // len(indices), 2) if is_random else 1
    paths = law.bundle(min(count, _MOST_PATHS), 0)[0]
    trained_on = indices if problem.is_random(obstacle) or "t" in obstacle.names else indices[-1:]
    interpolation = EmpiricalInterpolation(
        nodes, [c for k in trained_on for c in calls(k, paths[k])], _PRECISION, size
    )
    heights = comm.allreduce(abs(interpolation.fields).max(axis=0, initial=0.0), op=np.maximum)

    def fitted(level: Level, call: Call) -> tuple[Fit, float]:
        with collective(comm):
            rows = np.arange(call.samples) * call.varies
            mix = interpolation(call if call.varies else call[:1])
        (fit,) = level.fit(mix.factors[rows])
        errors = (abs(fit(level.states) - mix.factors[rows]) @ heights).max(axis=1, initial=0.0)
        slack = (errors + mix.misfits[rows]).max(initial=0.0) + _PRECISION * size
        return fit, comm.allreduce(float(slack), op=max)

    mixes, slack = {}, {}
    for k in reversed(indices):
        with withheld():
            level = run.levels[run.outputs[k]]
        (mixes[k], slack[k]), *final = (fitted(level, call) for call in calls(k, level.states))
        for continuation[k], more in final:
            slack[k] = max(slack[k], more)
    shapes = with_ghosts(V, owned, interpolation.fields) if len(heights) else solution.modes[:, :0]
    return ExerciseRegion(
        times, problem.is_american, shapes, mixes, slack, continuation, problem.is_positive
    )
