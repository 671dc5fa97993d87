"""Measures the errors of the steps and of the regression, by sweeps with other ones."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.special import exprel

from ..backward.settings import SCHEMES, Settings, default_polynomials, default_splines
from ..stochastic.trajectory import FieldName, Trajectory
from ..support.arrays import Array, row_norms
from ..support.errors import ConvergenceError, NonFiniteError, TooLargeError
from ..support.reporting import Stopwatch, withheld
from .norms import Errors, distance, fresh_states, last_level
from .propagation import SATURATED, step_error
from .solution import SolutionData

_MANY_STEPS = 128  # from here on, a quarter as many still show the order
_FEWEST_HALVED = 8  # half of fewer steps do not show it
_EVEN = 0.75  # leaving out times must multiply the error by this share of what equal steps would
_CREDITED_ORDER = 1.7  # rough data and stiff modes lower a second-order scheme's order
_SAMPLES_EACH = 4  # for each function of the richer space
_CAUTION = 2.0  # if the self-check finds more than this times as much, the other space is tried too
_INTERVALS = 5  # in which the interpolation is tried
_FIELDS: tuple[FieldName, ...] = ("q", "r")


class Rivals:
    """Relative errors up to a time. Where no other sweep succeeds, the self-check's. Collective."""

    def __init__(self, solution: SolutionData, sizes: Errors) -> None:
        self._solution, self._until, self._sizes = solution, solution.until, sizes
        self._source = solution.require_source("estimate_error")
        self._finer: Trajectory | None = None
        self._order = SCHEMES[solution.settings.scheme].order

    def time(self) -> Errors:
        """The error of the steps, and that of the interpolation between them."""
        errors = self._other_step[0] or self._checked("time")
        own, rates = self._solution.trajectory, self._source.tables.rates
        better = self._finer or replace(
            own, rates=rates, nodes=3 if own.rates is None else own.nodes + 1
        )
        return Errors(*np.maximum(errors, self._between(better)).tolist())

    def regression(self) -> Errors:
        """The distance from a sweep with a richer space and other samples."""
        if self._source.problem.is_deterministic:
            return Errors(0.0, 0.0, 0.0, 0.0)
        (_, settings, trajectory), state = self._other_step, self._source.problem.state
        checked, errors = self._checked("regression"), None
        spaces = [settings.regression.refined(state.dim)]
        if not settings.regression.is_local and (
            splines := default_splines(self._source.problem, None)
        ):
            # A few degrees more gain next to nothing at a kink, and are ill-conditioned on paths.
            is_high = settings.regression.size(state.dim) >= default_polynomials(state, None).size(
                state.dim
            )
            spaces.insert(0 if state.is_simulated and is_high else 1, splines)
        for space in spaces:
            samples = max(settings.samples, _SAMPLES_EACH * space.size(state.dim))
            rival = replace(settings, regression=space, samples=samples, seed=settings.seed + 1)
            if other := self._sweep(rival):
                errors = distance(trajectory, other, self._until).over(self._sizes)
                if _CAUTION * max(errors) >= max(checked):
                    break
        return errors or checked

    def _checked(self, cause: str) -> Errors:
        assert self._solution.check is not None
        return self._solution.check.errors[cause]

    @cached_property
    def _other_step(self) -> tuple[Errors | None, Settings, Trajectory]:
        """The steps' error, from a sweep with other ones; and the coarser of the two sweeps."""
        settings, own = self._solution.settings, self._solution.trajectory
        for ratio, times in self._coarser_partitions():
            coarse = replace(settings, times=times)
            if other := self._sweep(coarse, limit=1.0):
                gain = self._growth(ratio) - 1
                return (
                    distance(other, own, self._until).over(self._sizes.times(gain)),
                    coarse,
                    other,
                )
        times = np.union1d(settings.times, (settings.times[1:] + settings.times[:-1]) / 2)
        if other := self._sweep(replace(settings, times=times)):
            self._finer = other
            gain = 1 - self._growth(0.5)
            return distance(own, other, self._until).over(self._sizes.times(gain)), settings, own
        return None, settings, own

    def _growth(self, ratio: float) -> Array:
        """By how much steps of this many times the length change each error, at the least."""
        h = np.diff(self._solution.settings.times).max() * np.array([1, ratio])
        rate, damping = (
            self._source.tables.rates[:1],
            (self._sizes.r / self._sizes.q) ** 2 / 2,
        )
        damping = min(damping, SATURATED / h.max())
        own, other = step_error(h, rate, damping, self._order) / (h * exprel(-h * rate))
        order = min(np.log(other / own) / np.log(ratio), self._order, _CREDITED_ORDER)
        # r(0) is one point's slope, and converges erratically if a kink lies within a step's reach.
        is_kinked = self._solution.settings.regression.is_local
        return ratio ** np.array([order, order, order, min(order, 1) if is_kinked else order])

    def _coarser_partitions(self) -> Iterator[tuple[int, Array]]:
        settings, power = self._solution.settings, self._order + 1
        dates = np.r_[self._source.problem.breaks, self._source.problem.marks]
        is_fine = settings.steps >= _MANY_STEPS and not settings.regression.is_local
        for ratio in (4, 2) if is_fine else (2,) if settings.steps >= _FEWEST_HALVED else ():
            times = np.union1d(settings.times[::ratio], np.r_[dates, settings.times[-1]])
            growth = np.sum(np.diff(times) ** power) / np.sum(np.diff(settings.times) ** power)
            if growth >= _EVEN * ratio**self._order:
                yield ratio, times

    def _between(self, better: Trajectory) -> Errors:
        """The distance from a better trajectory, midway between the times."""
        own = self._solution.trajectory
        times, squares = own.law.times, []
        last = last_level(times, self._until)
        intervals = np.union1d(
            np.linspace(0, last - 1, _INTERVALS).round(), max(last - 2, 0)
        ).astype(int)
        # Like T, a date makes a layer just before it.
        intervals -= np.isin(intervals + 1, [*own.raised]) & (intervals > 0)
        if not len(intervals := np.setdiff1d(intervals, np.array([*own.raised]) - 1)):
            return Errors(0.0, 0.0, 0.0, 0.0)
        for j in intervals.tolist():
            t, (states, weights) = (times[j] + times[j + 1]) / 2, fresh_states(own.law, j + 1)
            states = states + own.glide(t, j + 1)
            gaps = (own.at(f, t, states) - better.at(f, t, states) for f in _FIELDS)
            squares.append([weights @ row_norms(gap) ** 2 for gap in gaps])
        q, r = np.transpose(squares)
        before_T = np.arange(max(1, min(last, len(times) - 2)))  # r need not exist at T
        r = np.average(np.interp(before_T, intervals, r), weights=np.diff(times)[before_T])
        errors = np.sqrt([q.max(), r, 0.0, 0.0])
        return Errors(*errors.tolist()).over(self._sizes)

    def _sweep(self, settings: Settings, limit: float = np.inf) -> Trajectory | None:
        # With the solution's own rule, the quadrature's error cancels in a comparison.
        settings = replace(settings, quadrature="full")
        try:
            with withheld():
                run = self._source.run(settings, Stopwatch(), limit)
                run.quadrature.is_checked = False
                return run.trajectory(run.sweep(self._solution.rule))
        except (ConvergenceError, NonFiniteError, TooLargeError):
            return None
