"""The truncation error of a sweep in modes, from a sweep of the same equation in more modes."""

from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np

from ...backward.settings import Settings
from ...support.arrays import Array
from ..norms import Errors
from ..refinement.enrichment import Effort, Enrichment, Responses, enriched_basis, error_scales
from ..refinement.growth import growth_rates
from ..refinement.snapshots import Snapshots
from ..result import SweepResult
from .comparison import FAILURES, FEWEST_STEPS, Comparison

_STEPS_EACH = 2, 256  # for each factor e of growth, up to a limit: longer ones would exaggerate it
_TIGHTER = 0.25  # times the rule's tolerance, so that the richer sweep's rule can judge the other
_TIGHTEST = 0.1  # the least that growth and a small r make of that, as their bounds are cautious
_LOOSEST_RULE = 3e-3  # a looser one is hardly smaller


class Truncation:
    """The comparison of a solution in modes with a richer sweep. All methods are collective.

    Attributes:
        snapshots: The times and states at which the residual is taken.
    """

    def __init__(self, comparison: Comparison, snapshots: Snapshots, effort: Effort) -> None:
        self._comparison, self._solution = comparison, comparison.solution
        self.snapshots, self.effort = snapshots, effort

    @classmethod
    def resolved(
        cls, comparison: Comparison, snapshots: Snapshots, effort: Effort, enough: float
    ) -> "Truncation":
        """The first of the effort's stages that settles the error, or finds it above `enough`."""
        for each in effort.stages():
            truncation = cls(comparison, snapshots, each)
            with suppress(*FAILURES):
                error = max(truncation.modes_error)
                if error < enough and not effort.settles(error, truncation.enrichment.left_out):
                    continue
            break
        return truncation

    @cached_property
    def modes_error(self) -> Errors:
        """The distance from the richer sweep, or else a bound from the residual."""
        basis, bound = self.enrichment
        if basis is self._solution.basis:
            return Errors(*[bound] * 4)
        return self._comparison.distance(self.reference, self.richer)

    def quadrature_error(self) -> Errors:
        """The error of the solution's reduced rule, against the richer sweep's rule."""
        comparison = self._comparison
        return comparison.distance(comparison.own(self.settings), self.reference)

    @cached_property
    def richer(self) -> SweepResult:
        """`sweep` with the settings of the comparison."""
        return self.sweep(self.settings)

    def sweep(self, settings: Settings) -> SweepResult:
        """A sweep in the enriched basis, with a tighter quadrature rule."""
        comparison, (basis, _) = self._comparison, self.enrichment
        source = comparison.source
        if basis is source.basis and self._solution.rule is None:
            return comparison.own(settings)
        if basis is not source.basis:
            source = source.in_basis(basis, self._solution.trajectory)
        result = comparison.sweep(source, self.tightened(settings))
        if source is not comparison.source:
            source.forget_tables()
        return result

    @cached_property
    def settings(self) -> Settings:
        """Those of the sweeps that are compared."""
        (each, most), T = _STEPS_EACH, self._solution.settings.times[-1]
        fewest = np.clip(each * self._growth.max() * T, FEWEST_STEPS, most)
        return self._comparison.for_spaces(fewest)

    @cached_property
    def scales(self) -> Array:
        """The errors at the snapshots that the driver can amplify to the solution's size."""
        return error_scales(self.snapshots, self._comparison.sizes, self._growth)

    @property
    def amplification(self) -> float:
        """A bound for the factor by which an error can grow from T to 0."""
        return float(np.exp(min(np.trapezoid(self._growth.clip(0), self.snapshots.times), 100)))

    @property
    def is_enriched(self) -> bool:
        """Whether the residual is large enough to call for any more modes."""
        return self.enrichment.basis is not self._solution.basis

    def tightened(self, settings: Settings) -> Settings:
        """With a reduced rule whose error is small beside what is measured.

        The rule's tolerance is relative to q. Its error counts for more if the driver amplifies it,
        or if r is small beside q.
        """
        comparison, tolerance = self._comparison, settings.quadrature_tolerance
        sizes, problem, share = comparison.sizes, comparison.source.problem, 1 / self.amplification
        if not problem.is_deterministic:
            share *= min(
                1, problem.T**0.5 * min(sizes.r / sizes.q, sizes.initial_r / sizes.initial_q)
            )
        wanted = max(_TIGHTER * min(tolerance, _LOOSEST_RULE), self.effort.precision / 2)
        unseen = self.enrichment.left_out / self.amplification / 2
        tolerance = max(wanted, unseen) * max(share, _TIGHTEST)
        return replace(settings, quadrature_tolerance=tolerance)

    @cached_property
    def _growth(self) -> Array:
        return growth_rates(self._solution.result, self.snapshots.times) - self._solution.rates[0]

    @cached_property
    def enrichment(self) -> Enrichment:
        """The solution's basis with the responses to its residual."""
        result, until = self._solution.result, self._comparison.until
        if self._solution.basis.is_complete:
            return Enrichment(self._solution.basis, 0.0)
        responses = Responses.beyond_modes(result)
        return enriched_basis(result, self.snapshots, self.scales, until, self.effort, responses)

    @cached_property
    def reference(self) -> SweepResult:
        """The sweep in the solution's own modes, at the points of the richer sweep's rule."""
        comparison = self._comparison
        try:
            richer, rule = self.richer, self.richer.rule
        except FAILURES:  # which says nothing against the mesh or the solution's own rule
            return comparison.own(self.settings)
        if not self.is_enriched:
            return richer
        if rule is None and self._solution.rule is None:
            return comparison.own(self.settings)
        if rule is not None:
            overlap = comparison.source.elements.products(richer.modes, self._solution.modes)
            rule = rule.in_modes(overlap)
        return comparison.sweep_with(rule, self.settings)
