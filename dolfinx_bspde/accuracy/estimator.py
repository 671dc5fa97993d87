"""Estimates a solution's error, cause by cause, with no exact solution."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.special import exprel

from ..backward.kernel import integrate, project_shared
from ..backward.run import SAFE_STEPS, Run, Trajectory
from ..backward.settings import SCHEMES, Settings
from ..space.petsc import multiply
from ..support.arrays import Array, flatten_rows, row_norms
from ..support.errors import ConvergenceError, NonFiniteError
from ..support.parallel import collective, total
from ..support.reporting import Stopwatch, silenced
from .estimate import CURES, ErrorEstimate
from .mesh_error import mode_errors
from .norms import NORM_STATES, Pair, distance, fresh_states, modal_squares, over_time, some_levels
from .remainder import Remainder
from .solution import SolutionData

_R_FLOOR = 1e-4  # of q / √T: a smaller r counts as 0
_MANY_STEPS = 128  # from here on a quarter as many still show the order
_FEWEST_HALVED = 8  # half of fewer steps do not show it
_CREDITED_ORDER = 1.7  # rough data lower a second-order scheme's order
_LOAD_STATES = 4  # each costs finite-element solves


class Estimator:
    """The estimate for one solution."""

    def __init__(self, solution: SolutionData) -> None:
        source = solution.require_source("estimate_error")
        trajectory, settings = solution.trajectory, solution.settings
        self._source, self._trajectory, self._settings = source, trajectory, settings
        self._rule, self._missed_variance = solution.rule, solution.missed_variance
        self._remainder = Remainder(source, trajectory)
        self._comm, self._eigenvalues = source.basis.comm, source.basis.eigenvalues
        self._levels = some_levels(len(settings.times))
        self._squares = modal_squares(trajectory, self._levels)

    def estimate(self, known: Mapping[str, Pair]) -> ErrorEstimate:
        """The parts that are `known` from a similar trajectory are taken over. Collective."""
        measures: dict[str, Callable[[], Pair]] = {
            "mesh": self._mesh,
            "modes": lambda: self._sampled(self._remainder.q, self._mass_squares),
            "time": lambda: self._other_step[0],
            "regression": self._regression,
            "quadrature": lambda: self._sampled(
                self._quadrature_error, lambda v: row_norms(v) ** 2
            ),
        }
        parts = {cause: measure() for cause, measure in measures.items() if cause not in known}
        norm = self._norm()
        if (missed_variance := self._missed_variance) > 0:
            _, deviations = self._trajectory.q[-1].moments(*self._trajectory.law.points(-1))
            missed = np.linalg.norm(deviations) * np.sqrt(
                missed_variance / max(1 - missed_variance, 0.01)
            )
            parts["state"] = Pair(missed, np.sqrt(missed_variance) * norm.r)
        relative = {k: Pair(float(q / norm.q), float(r / norm.r)) for k, (q, r) in parts.items()}
        relative |= known
        return ErrorEstimate({cause: relative[cause] for cause in CURES if cause in relative})

    def upper_half(self) -> Pair:
        """The relative size of the upper half of the modes, which shows how fast they fall off."""
        upper = (squares[:, len(self._eigenvalues) // 2 :].sum(axis=1) for squares in self._squares)
        size, norm = over_time(self._levels, *upper), self._norm()
        return Pair(size.q / norm.q, size.r / norm.r)

    def _norm(self) -> Pair:
        q, r = (squares.sum(axis=1) for squares in self._squares)
        full, law = self._source.tables.full, self._trajectory.law
        if "q" in full.data:
            inside = integrate(full, np.atleast_2d(full.data["q"]).T)
            means = [
                self._trajectory.q[j].moments(*fresh_states(law, j, NORM_STATES))[0]
                for j in self._levels
            ]
            q += 2 * np.tensordot(means, inside) + self._source.tables.lifting_norm**2
        norm = over_time(self._levels, q, r)
        # Data that are not random have r = 0, whose rounding errors are no relative error.
        floor = _R_FLOOR * norm.q / np.sqrt(self._settings.times[-1])
        return Pair(max(norm.q, 1e-300), max(norm.r, floor, 1e-300))

    @cached_property
    def _other_step(self) -> tuple[Pair, Settings, Trajectory]:
        """The time step's error, from a sweep with another step; and the coarser of the two."""
        settings, own = self._settings, self._trajectory
        order, times = SCHEMES[settings.scheme].order, settings.times
        ratio = 4 if settings.steps >= _MANY_STEPS and not settings.regression.is_local else 2
        # Only on an even partition does leaving out times lengthen every step alike.
        if settings.steps >= _FEWEST_HALVED and np.allclose(
            np.diff(times), times[1], rtol=1e-6, atol=0
        ):
            coarse = replace(settings, times=np.union1d(times[::-ratio], 0.0))
            with suppress(ConvergenceError, NonFiniteError):
                other = self._sweep(coarse, check_stability=True)
                q, r = np.array(distance(other, own)) / (ratio ** min(order, _CREDITED_ORDER) - 1)
                return Pair(q, r), coarse, other
        halved = replace(settings, times=np.union1d(times, (times[1:] + times[:-1]) / 2))
        q, r = np.array(distance(own, self._sweep(halved))) / (1 - 0.5**order)
        return Pair(q, r), settings, own

    def _regression(self) -> Pair:
        """The distance from a sweep with a richer space and other samples."""
        (_, settings, trajectory), dim = self._other_step, self._source.problem.state.dim
        richer = settings.regression.refined(dim)
        samples = max(settings.samples, 4 * richer.size(dim))
        rival = replace(settings, regression=richer, samples=samples, seed=settings.seed + 1)
        return distance(trajectory, self._sweep(rival))

    def _sweep(self, settings: Settings, check_stability: bool = False) -> Trajectory:
        with silenced():
            # With the solution's own rule, the quadrature's error cancels in a comparison.
            settings = replace(settings, quadrature="full")
            run = Run(self._source.problem, self._source.tables, settings, Stopwatch())
            if check_stability and run.stable_steps() > SAFE_STEPS * settings.steps:
                raise ConvergenceError("the longer steps are unstable")
            return run.finish(run.start(self._rule))

    def _mesh(self) -> Pair:
        """Errors in the modes' shapes show at once; those in the eigenvalues build up from T."""
        of_values, of_shapes = mode_errors(self._source.basis)
        decays = np.outer(np.diff(self._settings.times[self._levels]), self._eigenvalues)
        totals = []
        for squares in self._squares:
            drift = np.zeros_like(squares)
            for k in reversed(range(len(decays))):
                added = of_values * np.sqrt(squares[k]) * np.minimum(decays[k], 1)
                drift[k] = np.exp(-decays[k]) * drift[k + 1] + added
            totals.append(np.sum(drift**2 + of_shapes**2 * squares, axis=1))
        totals[0][-1] = max(totals[0][-1], self._unresolved_terminal())
        return over_time(self._levels, *totals)

    def _unresolved_terminal(self) -> float:
        """The mean square of the part of q_T that no number of modes on this mesh would hold."""
        states, weights = fresh_states(self._trajectory.law, self._settings.steps, _LOAD_STATES)
        rest = self._remainder.q(float(self._settings.times[-1]), states)
        dofs = self._source.basis.matrices.extend(flatten_rows(np.moveaxis(rest, -1, 0)))
        points = self._source.points
        gaps = points.weights @ (self._remainder.terminal_values(states) - points.values(dofs)) ** 2
        return float(weights @ total(self._comm, gaps).reshape(len(states), -1).sum(axis=1))

    def _sampled(
        self, error: Callable[[float, Array], Array], squares: Callable[[Array], Array]
    ) -> Pair:
        """The norms of an error in q, and of its derivative along the noises, at a few places."""
        last = self._settings.steps
        levels = np.unique([0, last // 3, 2 * last // 3, last - 1, last])
        q, r = np.zeros((2, len(levels)))
        for k, j in enumerate(levels):
            t, (states, weights) = (
                float(self._settings.times[j]),
                fresh_states(self._trajectory.law, j, _LOAD_STATES),
            )
            if j == 0:
                states, weights = states[:1], np.ones(1)
            q[k] = weights @ squares(error(t, states))
            if j < last:
                r[k] = weights @ squares(self._remainder.along_noises(error, t, states))
        return over_time(levels, q, r)

    def _mass_squares(self, fields: Array) -> Array:
        columns = flatten_rows(np.moveaxis(fields, -1, 0))
        squares = np.sum(columns * multiply(self._source.basis.matrices.mass, columns), axis=0)
        return total(self._comm, squares).reshape(len(fields), -1).sum(axis=1)

    def _quadrature_error(self, t: float, states: Array) -> Array:
        """What the reduced rule's error in the driver does to q, if it has acted since T."""
        problem, call = self._source.problem, self._remainder.driver_call(t, states)
        if self._rule is None or call is None or t >= problem.T:
            return np.zeros((len(states), 1))
        with collective(self._comm):
            reduced = project_shared(self._rule, call)
        gap = reduced - self._remainder.projected_driver(call, states)
        return gap * (problem.T - t) * exprel(-self._eigenvalues * (problem.T - t))
