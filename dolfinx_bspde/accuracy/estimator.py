"""Estimates a solution's error, cause by cause, with no exact solution."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np

from ..stochastic.trajectory import FieldName
from ..support.arrays import Array, row_norms
from ..support.errors import ConvergenceError, NonFiniteError, TooLargeError
from ..support.reporting import Stopwatch, withheld
from ..support.status import progress
from .degree import swept_mesh_error
from .estimate import CURES, ErrorEstimate
from .mesh_error import mesh_errors
from .norms import (
    HORIZON,
    Errors,
    floored_sizes,
    fresh_states,
    last_level,
    over_time,
    some_levels,
)
from .remainder import Remainder, missed_at
from .rivals import Rivals
from .snapshots import Snapshots, eventful_times
from .solution import SolutionData
from .swept import SweptRemainder

_PATHS = 32  # they give a root mean square to some tenths
_TIMES = 20, 64  # on each; in between, one for each step
_JITTER = 0.4  # of their spacing, so that no two measurements share their times
_FINEST = 1e-5  # relative errors of the modes and the rule are resolved down to this
_GLANCE_PATHS, _GLANCE_TIMES, _GLANCE_PRECISION = 6, 4, 1e-2  # enough to see some percent
_RESOLVED = 0.2  # of q's error: a smaller part of the modes would not show in the total
_BESIDE_OBSTACLE = 0.01  # times the precision: an obstacle turns ripples into a lasting error
_BEYOND = 1.3  # times what one degree more changes: at a layer, that leaves much of the error
_POSTPROCESSED = 1e-4  # the precision of a second sweep, whose other errors are seldom smaller
_GLANCE_STEPS = 8
_LEAST_HELD = 0.01  # of the terminal value's variance, whatever the state is said to miss
_FAILURES = NonFiniteError, ConvergenceError, TooLargeError
_NOT_MEASURABLE = Errors(*[np.inf] * 4)  # where a callable gives NaN just off the solution


class Estimator:
    """The estimate for one solution, up to its time `until`. All methods are collective.

    Each `stream` takes other paths, and `precision` is as for `Remainder`.
    """

    def __init__(self, solution: SolutionData, precision: float = _FINEST, stream: int = 0) -> None:
        self._solution, self._source = solution, solution.require_source("estimate_error")
        self._trajectory, self._settings = solution.trajectory, solution.settings
        self._until, self._precision, self._stream = solution.until, precision, stream
        self._comm, self._rates = (
            solution.basis.comm,
            self._source.tables.rates[: len(solution.basis)],
        )
        self._last = last_level(self._settings.times, self._until)
        self._levels = some_levels(self._last)

    def estimate(self, known: Mapping[str, Errors] | None = None) -> ErrorEstimate:
        """The parts that are `known`, as from a similar solution, are taken over."""
        rivals = Rivals(self._solution, self.sizes)
        measures = {"mesh": self._mesh, "time": rivals.time, "regression": rivals.regression}
        if self._solution.missed_variance > 0:
            measures["state"] = self._state
        errors = self._measured(self._in_modes | measures, known or {})
        ordered = {cause: errors[cause] for cause in CURES if cause in errors}
        return ErrorEstimate(ordered, self._until, bool(self._until < self._settings.times[-1]))

    def of_modes(self) -> dict[str, Errors]:
        """The parts "modes" and "quadrature"."""
        return self._measured(self._in_modes, {})

    def upper_half(self) -> float:
        """The relative size of the upper half of the modes, which shows how fast they fall off."""
        upper = (squares[:, len(self._rates) // 2 :].sum(axis=1) for squares in self._squares[:2])
        return max(over_time(self._settings.times, self._levels, *upper).over(self.sizes))

    def terminal_gap(self) -> float:
        """The relative size of what the mesh cannot hold of q_T, as at a misfit boundary."""
        with suppress(NonFiniteError):
            missed, unheld = self.remainder.terminal_gaps
            return self._comm.bcast(float(unheld / max(self.sizes.q, missed)))
        return 0.0

    @cached_property
    def remainder(self) -> Remainder:
        """What the modes miss along some paths."""
        count, law = int(np.clip(self._settings.steps, *_TIMES)), self._trajectory.law
        jitter = np.random.default_rng(self._stream).uniform(-_JITTER, _JITTER, count - 1)
        shares = (np.arange(count) + np.r_[0, jitter]) / count
        early = self._comm.bcast(eventful_times(self._trajectory, shares))
        problem = self._source.problem
        paths = 1 if problem.is_deterministic else _PATHS
        snapshots = Snapshots.along_paths(self._comm, law, early, paths, self._stream)
        scales = snapshots.scales(self.sizes, self._rates[0])
        # What is fed back grows like the square of what is missed, times its rate and T.
        squared = np.sqrt(self._precision / (1 + self._rates[-1] * law.times[-1]))
        precision = min(self._precision, squared) * (_BESIDE_OBSTACLE if problem.is_american else 1)
        return _kind(self._solution)(self._solution, snapshots, scales, precision, self._until)

    @cached_property
    def sizes(self) -> Errors:
        """What the errors are relative to."""
        norms = over_time(self._settings.times, self._levels, *self._squares[2].T)
        return floored_sizes(self._trajectory, self._source.system, norms.q, norms.r)

    @property
    def _in_modes(self) -> dict[str, Callable[[], Errors]]:
        def relative(errors: Array) -> Errors:
            return self.remainder.snapshots.norms(errors, self._until).over(self.sizes)

        def modes() -> Errors:
            remainder = self.remainder
            parts = (
                relative(remainder.missed),
                relative(remainder.fed_back),
                [np.hypot(remainder.unexplained, self._solution.missed_boundary)] * 4,
            )
            return Errors(*np.linalg.norm(parts, axis=0).tolist())

        return {"modes": modes, "quadrature": lambda: relative(self.remainder.quadrature)}

    def _measured(
        self, measures: Mapping[str, Callable[[], Errors]], known: Mapping[str, Errors]
    ) -> dict[str, Errors]:
        errors, causes = dict(known), [cause for cause in measures if cause not in known]
        with progress("estimate", len(causes)) as task:
            for cause in task.counting(causes):
                errors[cause] = _NOT_MEASURABLE
                with suppress(*_FAILURES), np.errstate(all="ignore"):
                    errors[cause] = measures[cause]()
        return self._comm.bcast(errors)

    @cached_property
    def _squares(self) -> tuple[Array, Array, Array]:
        """Mean squares at the levels: of q and r by mode, without liftings; and of both whole."""
        q, r, whole, inner = [], [], [], self._source.span.split[:, : len(self._rates)]
        for j in self._levels:
            states, weights = fresh_states(self._trajectory.law, j)
            alpha, beta = self._trajectory.q[j](states), self._trajectory.r[j](states)
            q.append(np.tensordot(weights, (alpha @ inner) ** 2, 1).sum(axis=0))
            r.append(np.tensordot(weights, (beta @ inner) ** 2, 1).sum(axis=(0, 1)))
            whole.append(weights @ np.c_[row_norms(alpha), row_norms(beta)] ** 2)
        return np.array(q), np.array(r), np.array(whole)

    def _state(self) -> Errors:
        """What the state misses of a path has the mean 0, so little of it is left at t = 0."""
        share = self._solution.missed_variance
        _, ((_, deviations),) = self._trajectory.moments("q", self._settings.times[-1])
        missed = np.linalg.norm(deviations) * np.sqrt(share / max(1 - share, _LEAST_HELD))
        return Errors(float(missed) / self.sizes.q, share**0.5, share, share**0.5)

    def _mesh(self) -> Errors:
        """Errors in the fields' shapes show at once; those in their rates build up from T."""
        times, rates, span = self._settings.times, self._rates, self._source.span
        roughest = self._levels[np.argmax(self._squares[0] @ rates**2)]
        spread = np.searchsorted(times, self._until * np.array([1, 3, 5, 7]) / 8, side="right") - 1
        probes = np.c_[
            self._typical("q", [roughest]),
            self._typical("r", spread.tolist()),
            self._typical("q", [0]),
            self._typical("r", [0]),
        ]
        probes, elements = self._comm.bcast(probes), self._source.elements
        fields = span.columns @ probes
        energies, shapes = mesh_errors(elements.operator, elements.matrices, fields, times[-1])
        inner = span.split[:, : len(rates)].T @ probes
        lifted = np.sum((probes - np.eye(len(probes), len(rates)) @ inner) ** 2, axis=0)
        own = rates @ inner**2 + lifted * (rates[0] + 1 / times[-1])
        of_rates = np.minimum(energies / (own + 1e-300), 1)

        decays, drifts = np.outer(np.diff(times[self._levels]), rates), []
        for squares in self._squares[:2]:
            drift = np.zeros_like(squares)
            for k in reversed(range(len(decays))):
                added = np.sqrt(squares[k]) * np.minimum(decays[k], 1)
                drift[k] = np.exp(-decays[k]) * drift[k + 1] + added
            drifts.append(np.sum(drift**2, axis=1))
        errors = np.hypot(over_time(times, self._levels, *drifts).times(of_rates), shapes)
        if self._last == self._settings.steps:
            errors[0] = max(errors[0], self.remainder.terminal_gaps[1])
        remainder = None if elements.is_plain else self.remainder
        if (
            isinstance(remainder, SweptRemainder)
            and (gaps := swept_mesh_error(self._solution, remainder)) is not None
        ):
            errors = np.maximum(
                errors, _BEYOND * np.array(remainder.snapshots.norms(gaps, self._until))
            )
        return Errors(*errors.tolist()).over(self.sizes)

    def _typical(self, field: FieldName, levels: list[int]) -> Array:
        """Coefficients with as much of each principal direction as the field has on average."""
        moments = np.zeros_like(self._source.span.split)
        for j in levels:
            states, weights = fresh_states(self._trajectory.law, j)
            values = (getattr(self._trajectory, field)[j](states).T * np.sqrt(weights)).reshape(
                len(moments), -1
            )
            moments += values @ values.T / len(levels)
        squares, axes = np.linalg.eigh(moments)
        return axes @ np.sqrt(squares.clip(0))


def final_estimate(solution: SolutionData) -> ErrorEstimate:
    """The estimate for the user, made once. Collective.

    A search looks at the modes only as closely as its tolerance needs, which for a far better
    solution hides their error.
    """
    if solution.estimate is not None and not solution.resolution:
        return solution.estimate
    estimate = solution.estimate or Estimator(solution).estimate(solution.known)
    source, precision = solution.source, max(_RESOLVED * estimate.q, _FINEST)
    if source and source.elements.is_plain and solution.resolution > 2 * precision:
        estimate = replace(
            estimate, errors={**estimate.errors, **Estimator(solution, precision).of_modes()}
        )
    solution.estimate, solution.resolution = estimate, 0.0
    if source:
        source.release()
    return estimate


def glance_at_modes(solution: SolutionData, sizes: Errors) -> Errors:
    """The modes' error before the layer at T, if it is some percent. It is cheap. Collective."""
    if not solution.require_source("").elements.is_plain:  # which takes a second sweep
        solution = _with_few_steps(solution)
    law, comm = solution.trajectory.law, solution.basis.comm
    until = HORIZON * law.times[-1]
    early = comm.bcast(
        eventful_times(solution.trajectory, np.arange(_GLANCE_TIMES) / _GLANCE_TIMES)
    )
    early = law.times[np.searchsorted(law.times, early, side="right") - 1]  # these need no stencil
    snapshots = Snapshots.along_paths(comm, law, early, _GLANCE_PATHS, 0)
    scales = snapshots.scales(sizes, solution.require_source("").tables.rates[0])
    remainder = _kind(solution)(
        replace(solution, rule=None), snapshots, scales, _GLANCE_PRECISION, until
    )
    with suppress(*_FAILURES), np.errstate(all="ignore"):
        return comm.bcast(snapshots.norms(remainder.missed, until).over(sizes))
    return Errors(0.0, 0.0, 0.0, 0.0)


def _with_few_steps(solution: SolutionData) -> SolutionData:
    """A sweep at some of its times, if that is stable and saves time."""
    source, settings = solution.require_source(""), solution.settings
    ends = np.r_[source.problem.breaks, source.problem.marks, settings.times[-1]]
    times = np.union1d(settings.times[:: max(settings.steps // _GLANCE_STEPS, 1)], ends)
    if 2 * len(times) < settings.steps:
        with suppress(*_FAILURES), withheld():
            run = source.run(replace(settings, times=times), Stopwatch(), limit=1.0)
            return SolutionData.of(source, run, run.sweep(solution.rule))
    return solution


def postprocessed(solution: SolutionData, field: FieldName, t: float, state: Array) -> Array:
    """What the modes miss of a field, (components, noises or 1, dofs). Collective."""
    solution.require_source("postprocess")
    if _kind(solution) is Remainder:
        return missed_at(solution, field, t, state)
    if solution.richer is None:
        remainder = Estimator(solution, _POSTPROCESSED).remainder
        assert isinstance(remainder, SweptRemainder)
        solution.richer = remainder.richer.source.span.columns, remainder.richer.trajectory
    (modes, richer), own = solution.richer, solution.trajectory
    return (
        richer.at(field, t, state[None])[0] @ modes.T
        - own.at(field, t, state[None])[0] @ solution.modes.T
    )


def _kind(solution: SolutionData) -> type[Remainder]:
    return Remainder if solution.require_source("").elements.is_plain else SweptRemainder
