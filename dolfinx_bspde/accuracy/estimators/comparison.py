"""Further sweeps of a solution's problem, and the distances between their results."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np

from ...backward.discretisation.discretisation import Discretisation
from ...backward.equation.time_grid import halved
from ...backward.result.fields import SweepResult
from ...backward.result.norms import Errors, distance
from ...backward.result.points import PointErrors
from ...backward.result.solution import SolutionData
from ...backward.sweep.settings import LEAST_EACH, SCHEMES, Settings, default_samples
from ...space.rule import Rule
from ...support.arrays import Array
from ...support.errors import FAILURES
from ...support.reporting import Stopwatch, withheld

FEWEST_STEPS = 16
"""Two spaces are compared at no fewer times, so that a feature that moves is seen on its way."""

_DISTORTION = 0.2  # Their steps may have this error, by the self-check's cautious figure.
_MANY_STEPS = 128  # From so many steps on, a quarter as many still show the order.
_FEWEST_HALVED = 16  # Half of fewer do not, if q_T has parts that decay within a step.
_EVEN = 0.75  # Leaving out times must multiply the error by this share of what equal steps would.


class Comparison:
    """The sweeps that the estimators of one solution share. All methods are collective.

    Args:
        sizes: What errors are relative to.
        until: The last time at which they count.
    """

    def __init__(self, solution: SolutionData, sizes: Errors, until: float) -> None:
        self.solution, self.sizes, self.until = solution, sizes, until
        self.source = solution.require_source("estimate_error")
        self._order = SCHEMES[solution.settings.scheme].order
        self._known = [(solution.settings, solution.result)]
        self.at_points = PointErrors(solution.result)

    def sweep(
        self,
        source: Discretisation,
        settings: Settings,
        rule: Rule | None = None,
        limit: float = np.inf,
    ) -> SweepResult:
        """A sweep that logs no warning. See `StabilityCheck` for `limit`.

        A reduced `rule` is kept as it is. One that the sweep builds is checked at some steps only.
        A miss in between would change the measured error, and cannot reach the solution.
        """
        with withheld():
            run = source.run(settings, Stopwatch(), limit)
            stride = max(settings.steps // FEWEST_STEPS, 1)
            run.quadrature.check_every = stride if rule is None else None
            return SweepResult.of(source, run, run.sweep(rule), self.solution.precision)

    def with_rule(
        self, rule: Rule | None, settings: Settings, limit: float = np.inf
    ) -> SweepResult:
        """A sweep in the solution's own space, with this reduced rule or else the full one."""
        return self.sweep(self.source, replace(settings, quadrature="full"), rule, limit)

    def own(self, settings: Settings, limit: float = np.inf) -> SweepResult:
        """One with the solution's own rule too, whose error then cancels. It is made once."""
        for known, result in self._known:
            if known == settings:
                return result
        self._known.append((settings, self.with_rule(self.solution.rule, settings, limit)))
        return self._known[-1][1]

    def distance(self, first: SweepResult, second: SweepResult) -> Errors:
        """The relative distance at the times of the first. The second may have a higher degree.

        That of q(0) is the larger of those in norm and at the problem's points.
        """
        own, other = first.trajectory, second.trajectory
        if first.modes is not second.modes:
            elements = second.source.elements
            both = np.c_[elements.raised(first.source.basis.V, first.modes), second.modes]
            squares, axes = np.linalg.eigh(elements.products(both, both))
            # These are the coordinates of both sets of modes in one orthonormal set.
            parts = np.split(axes * np.sqrt(squares.clip(0)), [first.modes.shape[1]])
            own, other = own.in_modes(parts[0]), other.in_modes(parts[1])
        errors = distance(own, other, self.until).over(self.sizes)
        return errors._replace(initial_q=max(errors.initial_q, self.at_points(first, second)))

    @cached_property
    def coarse(self) -> tuple[int, Settings]:
        """A factor k, and the settings with steps k times as long, for which `own` has succeeded.

        k is 1 if there are no longer steps that would show the scheme's order.
        """
        for ratio, times in self._coarser_partitions():
            with suppress(*FAILURES):
                self.own(settings := replace(self.solution.settings, times=times), limit=1.0)
                return ratio, settings
        return 1, self.solution.settings

    @property
    def steps_cancel(self) -> bool:
        """Whether two sweeps with the same steps have nearly the same error from them.

        At a free boundary in all nodes they do not. Each node that meets the obstacle puts a kink
        into q, whose effect on r differs with the mesh and the regression, and grows with the step.
        """
        return not (self.solution.settings.space == "nodes" and self.source.problem.is_american)

    def for_spaces(self, fewest: float, distortion: float = np.inf) -> Settings:
        """Settings in which to compare two spaces, with at least so many steps.

        The errors of the steps and the samples are nearly the same in both sweeps, and cancel. So
        there may be fewer of both, as long as the solution keeps its shape, and the steps' error
        stays below `distortion`.
        """
        settings, state, check = (
            self.solution.settings,
            self.source.problem.state,
            self.solution.check,
        )
        regression, times = settings.regression, settings.times
        enough = default_samples(state, regression, settings.space)
        if regression.is_adaptive and not regression.is_local:
            enough = math.ceil(LEAST_EACH * regression.size(state.dim))

        def with_times(times: Array) -> Settings:
            has_end = np.isclose(times, self.until, rtol=1e-12, atol=0).any()
            times = times if has_end else np.union1d(times, self.until)
            return replace(settings, times=times, samples=min(settings.samples, enough))

        assert check is not None
        longer = (min(distortion, _DISTORTION) / (max(check.errors["time"]) + 1e-300)) ** (
            1 / self._order
        )
        longer = longer if self.steps_cancel else 1
        # With a power of two, the sweep of the time estimate may serve here too.
        if (stride := 2 ** int(np.log2(max(min(settings.steps / fewest, longer), 1)))) > 1:
            with suppress(*FAILURES):
                self.own(coarse := with_times(self._every(stride)), limit=1.0)
                return coarse
        while len(times) - 1 < fewest:
            times = halved(times)
        return with_times(times)

    def _every(self, stride: int) -> Array:
        """Every so many of the solution's times, and those that the problem needs."""
        return self.source.problem.breakpoints.coarsened(self.solution.settings.times, stride)

    def _coarser_partitions(self) -> Iterator[tuple[int, Array]]:
        settings, power = self.solution.settings, self._order + 1
        is_fine = settings.steps >= _MANY_STEPS and not settings.regression.is_local
        for ratio in (4, 2) if is_fine else (2,) if settings.steps >= _FEWEST_HALVED else ():
            times = self._every(ratio)
            growth = np.sum(np.diff(times) ** power) / np.sum(np.diff(settings.times) ** power)
            if growth >= _EVEN * ratio**self._order:
                yield ratio, times
