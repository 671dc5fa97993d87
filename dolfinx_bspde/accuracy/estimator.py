"""Estimates a solution's error, cause by cause, with no exact solution."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import cached_property

import numpy as np
from scipy.special import exprel

from ..backward.kernel import project_shared
from ..space.petsc import multiply
from ..support.arrays import Array, flatten_rows, row_norms
from ..support.errors import NonFiniteError
from ..support.parallel import collective, total
from .estimate import CURES, ErrorEstimate
from .mesh_error import mode_errors
from .norms import (
    Errors,
    floored_sizes,
    fresh_states,
    last_level,
    over_time,
    some_levels,
    whole_squares,
)
from .remainder import Remainder
from .rivals import Rivals
from .solution import SolutionData

_LOAD_STATES = 4  # each costs finite-element solves
_LEAST_HELD = 0.01  # of the terminal value's variance, whatever the state is said to miss
_NOT_MEASURABLE = Errors(*[np.inf] * 4)  # where a callable gives NaN just off the solution


class Estimator:
    """The estimate for one solution, up to a time. All methods are collective."""

    def __init__(self, solution: SolutionData, until: float) -> None:
        self._solution, self._source = solution, solution.require_source("estimate_error")
        self._trajectory, self._settings = solution.trajectory, solution.settings
        self._rule, self._until = solution.rule, until
        self._remainder = Remainder(self._source, self._trajectory)
        self._comm, self._eigenvalues = solution.basis.comm, solution.basis.eigenvalues
        self._last = last_level(self._settings.times, until)
        self._levels = some_levels(self._last)

    def estimate(self, known: Mapping[str, Errors] | None = None) -> ErrorEstimate:
        """The parts that are `known`, as from a similar solution, are taken over."""
        errors, sizes, T = dict(known or {}), self._sizes, self._settings.times[-1]
        rivals = Rivals(self._solution, self._until, sizes)
        measures: dict[str, Callable[[], Errors]] = {
            "mesh": lambda: self._mesh().over(sizes),
            "modes": lambda: self._sampled(self._remainder.q, self._mass_squares).over(sizes),
            "time": rivals.time,
            "regression": rivals.regression,
            "quadrature": lambda: self._sampled(self._quadrature_error, _squares).over(sizes),
        }
        if self._solution.missed_variance > 0:
            measures["state"] = self._state
        for cause in (cause for cause in measures if cause not in errors):
            errors[cause] = _NOT_MEASURABLE
            with suppress(NonFiniteError), np.errstate(all="ignore"):
                errors[cause] = measures[cause]()
        ordered = {cause: errors[cause] for cause in CURES if cause in errors}
        return ErrorEstimate(self._comm.bcast(ordered), self._until, bool(self._until < T))

    def upper_half(self) -> float:
        """The relative size of the upper half of the modes, which shows how fast they fall off."""
        upper = (
            squares[:, len(self._eigenvalues) // 2 :].sum(axis=1) for squares in self._squares[:2]
        )
        return max(over_time(self._settings.times, self._levels, *upper).over(self._sizes))

    def terminal_gap(self) -> float:
        """The relative size of what the mesh cannot hold of q_T, as at a misfit boundary."""
        return float(np.sqrt(self._unresolved_terminal)) / self._sizes.q

    @cached_property
    def _squares(self) -> tuple[Array, Array, Array]:
        """At the levels, the mean square of each mode of q and of r, and that of the whole q."""
        q, r, whole = [], [], []
        for j in self._levels:
            states, weights = fresh_states(self._trajectory.law, j)
            alpha, beta = self._trajectory.q[j](states), self._trajectory.r[j](states)
            q.append(np.tensordot(weights, alpha**2, 1).sum(axis=0))
            r.append(np.tensordot(weights, beta**2, 1).sum(axis=(0, 1)))
            whole.append(weights @ whole_squares(alpha, self._source.tables))
        return np.array(q), np.array(r), np.array(whole)

    @cached_property
    def _sizes(self) -> Errors:
        _, r, q = self._squares
        norms = over_time(self._settings.times, self._levels, q, r.sum(axis=1))
        return floored_sizes(self._trajectory, self._source.tables, norms.q, norms.r)

    def _state(self) -> Errors:
        """What the state misses of a path has the mean 0, so little of it is left at t = 0."""
        share = self._solution.missed_variance
        _, ((_, deviations),) = self._trajectory.moments("q", self._settings.times[-1])
        missed = np.linalg.norm(deviations) * np.sqrt(share / max(1 - share, _LEAST_HELD))
        return Errors(float(missed) / self._sizes.q, share**0.5, share, share**0.5)

    def _mesh(self) -> Errors:
        """Errors in the modes' shapes show at once; those in the eigenvalues build up from T."""
        of_values, of_shapes = mode_errors(self._source.basis)
        decays = np.outer(np.diff(self._settings.times[self._levels]), self._eigenvalues)
        totals = []
        for squares in self._squares[:2]:
            drift = np.zeros_like(squares)
            for k in reversed(range(len(decays))):
                added = of_values * np.sqrt(squares[k]) * np.minimum(decays[k], 1)
                drift[k] = np.exp(-decays[k]) * drift[k + 1] + added
            totals.append(np.sum(drift**2 + of_shapes**2 * squares, axis=1))
        if self._last == self._settings.steps:
            totals[0][-1] = max(totals[0][-1], self._unresolved_terminal)
        return over_time(self._settings.times, self._levels, *totals)

    @cached_property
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
    ) -> Errors:
        """The norms of an error in q, and of its derivative along the noises, at a few places."""
        last = self._last
        levels = np.unique([0, last // 2, last - 1, last])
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
        return over_time(self._settings.times, levels, q, r)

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


def _squares(values: Array) -> Array:
    return row_norms(values) ** 2
