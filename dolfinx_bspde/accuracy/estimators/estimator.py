"""Estimates a solution's error, cause by cause, with no exact solution."""

from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np

from ...backward.result.estimate import CURES, ErrorEstimate
from ...backward.result.norms import (
    HORIZON,
    Errors,
    floored_sizes,
    fresh_states,
    last_level,
    over_time,
    some_levels,
)
from ...backward.result.solution import SolutionData
from ...stochastic.trajectory import FieldName
from ...support.arrays import Array, row_norms
from ...support.errors import NonFiniteError
from ...support.status import progress
from ..enrichment.responses import Effort
from ..enrichment.snapshots import Snapshots
from ..messages import POOR_MODES
from .comparison import FAILURES, Comparison
from .mesh import modal_mesh_error, nodal_mesh_error, terminal_gap
from .modes import Truncation
from .regression import regression_error
from .time import time_error

_PATHS = 32  # they give a root mean square to some tenths
_TIMES = 20, 64  # on each; in between, one for each step
_FINEST = 1e-5  # relative errors of the modes and the rule are resolved down to this
_DEPTH, _WIDTH = 4, 48  # of the enrichment; the next round's residual is a better guide than more
_GLANCE, _GLANCE_PATHS, _GLANCE_TIMES = Effort(1e-2, 2, 24), 6, 4  # enough to see some percent
_RESOLVED = 0.2  # of q's error: a smaller part of the modes would not show in the total
_FIRST_LOOK = 0.02, 1e-3  # the precision, as a share of the self-check's error of q, and at most
_POSTPROCESSING = Effort(1e-6, 10, _WIDTH)
_LEAST_HELD = 0.01  # of the terminal value's variance, whatever the state is said to miss
_NOT_MEASURABLE = Errors(*[np.inf] * 4)  # where a callable gives NaN just off the solution


class Estimator:
    """The estimate for one solution, up to its time `until`. All methods are collective.

    The modes' error is resolved down to `precision`, but only roughly once it exceeds `enough`.
    Each `stream` takes other paths.
    """

    def __init__(
        self,
        solution: SolutionData,
        precision: float = _FINEST,
        stream: int = 0,
        enough: float = POOR_MODES,
    ) -> None:
        self._solution, self._source = solution, solution.require_source("estimate_error")
        self._trajectory, self._settings = solution.trajectory, solution.settings
        self._until, self._precision, self._stream = solution.until, precision, stream
        self._enough = enough
        self._comm, self._is_nodal = solution.basis.comm, solution.settings.space == "nodes"
        self._levels = some_levels(last_level(self._settings.times, self._until))

    def estimate(
        self, known: Mapping[str, Errors] | None = None, skipped: Collection[str] = ()
    ) -> ErrorEstimate:
        """The parts that are `known`, as from a similar solution, are taken over."""
        measures = self._in_modes | {
            "mesh": self._mesh,
            "time": lambda: time_error(self._comparison),
            "regression": lambda: regression_error(self._comparison),
        }
        if self._solution.missed_variance > 0:
            measures["state"] = self._state
        wanted = {cause: measure for cause, measure in measures.items() if cause not in skipped}
        errors = self._measured(wanted, known or {})
        ordered = {cause: errors[cause] for cause in CURES if cause in errors}
        return ErrorEstimate(ordered, self._until, bool(self._until < self._settings.times[-1]))

    def of_modes(self, *causes: str) -> dict[str, Errors]:
        """Some of the parts "modes" and "quadrature"."""
        return self._measured({cause: self._in_modes[cause] for cause in causes}, {})

    def upper_half(self) -> float:
        """The relative size of the upper half of the modes, which shows how fast they fall off."""
        half = len(self._solution.basis) // 2
        upper = (squares[:, half:].sum(axis=1) for squares in self._squares[:2])
        return max(over_time(self._settings.times, self._levels, *upper).over(self.sizes))

    def terminal_gap(self) -> float:
        """The relative size of what the mesh cannot hold of q_T, as at a misfit boundary."""
        with suppress(NonFiniteError):
            gap = terminal_gap(self._source, self._trajectory)
            return self._comm.bcast(gap / max(self.sizes.q, gap))
        return 0.0

    @cached_property
    def truncation(self) -> Truncation:
        """The comparison of a solution in modes with more modes."""
        effort = Effort(self._precision, _DEPTH, _WIDTH)
        snapshots = _snapshots(self._solution, self._stream)
        with np.errstate(all="ignore"):
            return Truncation.resolved(self._comparison, snapshots, effort, self._enough)

    @cached_property
    def sizes(self) -> Errors:
        """What the errors are relative to."""
        norms = over_time(self._settings.times, self._levels, *self._squares[2].T)
        problem, rate = self._source.problem, self._solution.rates[0]
        return self._comm.bcast(floored_sizes(self._trajectory, problem, rate, norms.q, norms.r))

    @cached_property
    def _comparison(self) -> Comparison:
        return Comparison(self._solution, self.sizes, self._until)

    @property
    def _in_modes(self) -> dict[str, Callable[[], Errors]]:
        solution = self._solution

        def modes() -> Errors:
            # All that a nodal sweep loses to modes, it loses in its compression.
            errors = [solution.precision] * 4 if self._is_nodal else self.truncation.modes_error
            return Errors(*np.hypot(errors, solution.missed_boundary).tolist())

        def quadrature() -> Errors:
            is_full = solution.rule is None
            return Errors(0.0, 0.0, 0.0, 0.0) if is_full else self.truncation.quadrature_error()

        return {"modes": modes, "quadrature": quadrature}

    def _measured(
        self, measures: Mapping[str, Callable[[], Errors]], known: Mapping[str, Errors]
    ) -> dict[str, Errors]:
        errors, causes = dict(known), [cause for cause in measures if cause not in known]
        with progress("estimate", len(causes)) as task:
            for cause in task.counting(causes):
                errors[cause] = _NOT_MEASURABLE
                with suppress(*FAILURES), np.errstate(all="ignore"):
                    errors[cause] = measures[cause]()
        return self._comm.bcast(errors)

    @cached_property
    def _squares(self) -> tuple[Array, Array, Array]:
        """Mean squares at the levels: of q and r by mode, without liftings; and of both whole."""
        q, r, whole, inner = [], [], [], self._source.span.split[:, : len(self._solution.basis)]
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
        if self._is_nodal:
            errors = nodal_mesh_error(self._comparison)
        else:
            errors = modal_mesh_error(self._comparison, self.truncation)
        # One degree more holds little more of a q_T that jumps.
        is_counted = self._until == self._settings.times[-1]
        return errors._replace(q=max(errors.q, self.terminal_gap())) if is_counted else errors


def final_estimate(solution: SolutionData) -> ErrorEstimate:
    """The estimate for the user, made once. Collective.

    A search looks at the modes only as closely as its tolerance needs, which for a far better
    solution hides their error.
    """
    if solution.estimate is not None and not solution.resolution:
        return solution.estimate
    if (estimate := solution.estimate) is None:
        solution.require_source("estimate_error")
        assert solution.check is not None
        share, most = _FIRST_LOOK
        first = float(np.clip(share * solution.check.q, _FINEST, most))
        solution.resolution = max(solution.resolution, first)
        estimate = Estimator(solution, first).estimate(solution.known)
    source, precision = solution.source, max(_RESOLVED * estimate.q, _FINEST)
    if source and solution.resolution > 2 * precision:
        estimate = replace(
            estimate,
            errors={
                **estimate.errors,
                **Estimator(solution, precision).of_modes("modes", "quadrature"),
            },
        )
    solution.estimate, solution.resolution = estimate, 0.0
    if source:
        source.release()
    return estimate


def glance_at_modes(solution: SolutionData, sizes: Errors) -> Errors:
    """The modes' error before the layer at T, if it is some percent. It is cheap. Collective.

    It is infinite if a sweep in more modes diverges.
    """
    comm, until = solution.basis.comm, HORIZON * solution.settings.times[-1]
    snapshots = Snapshots.along_paths(comm, solution.trajectory, _GLANCE_TIMES, _GLANCE_PATHS, 0)
    comparison, errors = Comparison(solution, sizes, until), Errors(0.0, 0.0, 0.0, 0.0)
    with suppress(*FAILURES), np.errstate(all="ignore"):
        truncation = Truncation.resolved(comparison, snapshots, _GLANCE, POOR_MODES)
        errors = _NOT_MEASURABLE if truncation.is_enriched else errors
        errors = truncation.modes_error
    return comm.bcast(errors)


def postprocessed(solution: SolutionData, field: FieldName, t: float, state: Array) -> Array:
    """What the modes miss of a field, (components, noises or 1, dofs). Collective."""
    source, own = solution.require_source("postprocess"), solution.trajectory
    if solution.richer is None:
        solution.richer = solution.modes, own
        if solution.settings.space == "modes":
            comparison = Comparison(solution, Estimator(solution).sizes, solution.until)
            truncation = Truncation(comparison, _snapshots(solution, 0), _POSTPROCESSING)
            try:
                richer = truncation.sweep(solution.settings)
            finally:
                source.release()
            rates = None if own.rates is None else richer.source.typical_rates()
            solution.richer = richer.modes, replace(richer.trajectory, rates=rates)
    modes, better = solution.richer
    return (
        better.at(field, t, state[None])[0] @ modes.T
        - own.at(field, t, state[None])[0] @ solution.modes.T
    )


def _snapshots(solution: SolutionData, stream: int) -> Snapshots:
    paths = 1 if solution.require_source("").problem.is_deterministic else _PATHS
    count = int(np.clip(solution.settings.steps, *_TIMES))
    return Snapshots.along_paths(solution.basis.comm, solution.trajectory, count, paths, stream)
