"""The truncation error of a solution in n modes, by a hierarchical estimator.

The responses to the solution's residual give k more modes. With q_n for a sweep in n modes,

    ‖q - q_n‖ ≈ ‖q_(n+k) - q_n‖,

where q is the solution in all unknowns of the same elements. Both sweeps take the same steps,
samples and quadrature points, whose errors cancel. If no response is large enough to be added, no
sweep is made for the modes. The error is then taken as the least size that would have been added,
or as a bound from the residual if that is smaller.

The k modes hold the error as it arises. They need not hold what it grows into, if the driver
amplifies only certain shapes, as a reaction does that is unstable in one small region. So where
such growth could matter, a sweep in all nodes with a small regression looks for it.
"""

from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np

from ...backward.result.fields import SweepResult
from ...backward.result.norms import Errors
from ...backward.sweep.settings import Settings, default_samples
from ...support.arrays import Array
from ...support.errors import FAILURES
from ..enrichment.growth import Growth, growth_factors, growth_rates
from ..enrichment.responses import Effort, Enrichment, Responses, enriched_basis, error_scales
from ..enrichment.snapshots import Snapshots
from .comparison import FEWEST_STEPS, Comparison

# There are so many steps for each factor e of growth, up to a limit. Longer ones would exaggerate
# it.
_STEPS_EACH = 2, 256
_FAITHFUL = 10.0  # The steps may err by this many times the precision, which makes it `tol`.
# The richer sweep's rule gets this share of the tolerance, so that it can judge the other.
_TIGHTER = 0.25
# Growth and a small r tighten that by no more than this, as their bounds are cautious.
_TIGHTEST = 0.1
_LOOSEST_RULE = 3e-3  # A rule with a looser tolerance is hardly smaller.
# Growth by less than this factor is not looked for, as the estimate promises no more.
_UNSEEN = 3.0
_FEW_FUNCTIONS = 32  # A sweep that only looks for shapes needs no larger regression.


class Truncation:
    """The comparison of a solution in modes with a richer sweep. All methods are collective.

    Attributes:
        snapshots: The times and states at which the residual is taken.
        enough: A larger error is too large already. No second stage resolves it, and beyond twice
            this no hidden growth is looked for.
    """

    def __init__(
        self, comparison: Comparison, snapshots: Snapshots, effort: Effort, enough: float = np.inf
    ) -> None:
        self._comparison, self._solution = comparison, comparison.solution
        self.snapshots, self.effort, self.enough = snapshots, effort, enough

    @classmethod
    def resolved(
        cls, comparison: Comparison, snapshots: Snapshots, effort: Effort, enough: float
    ) -> "Truncation":
        """The first of the effort's stages that settles the error, or finds it above `enough`."""
        for each in effort.stages():
            truncation = cls(comparison, snapshots, each, enough)
            with suppress(*FAILURES):
                error = max(truncation.richer_distance)
                if error < enough and not effort.settles(error, truncation.enrichment.left_out):
                    continue
            break
        return truncation

    @cached_property
    def modes_error(self) -> Errors:
        """The larger of `richer_distance` and what the modes cannot hold of a nodal sweep."""
        errors = self.richer_distance
        if not self._may_hide_growth:
            return errors
        if (nodal := self.nodal) is None:
            return errors.times(self._selective_growth / _UNSEEN)
        missed = self._comparison.distance(nodal.projected(self._comparison.source), nodal)
        return Errors(*np.maximum(errors, missed).tolist())

    @property
    def best(self) -> SweepResult:
        """The sweep that has shown the most of the error."""
        is_in_nodes = max(self.modes_error) > _UNSEEN * max(self.richer_distance)
        return (is_in_nodes and self.nodal) or self.richer

    @cached_property
    def richer_distance(self) -> Errors:
        """The distance from the richer sweep, or else a bound from the residual."""
        basis, bound = self.enrichment
        if basis is self._solution.basis:
            return Errors(*[bound] * 4)
        return self._comparison.distance(self.reference.projected(self.richer.source), self.richer)

    def quadrature_error(self) -> Errors:
        """The distance between two sweeps in the own modes: with the own rule, and the richer's."""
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
        """The settings of the sweeps that are compared.

        Adapted modes were made from such a sweep. They would hold it, with all the error of its
        long steps, far better than they hold the solution. So their steps must be accurate.
        """
        (each, most), T = _STEPS_EACH, self._solution.settings.times[-1]
        fewest = np.clip(each * self._growth.largest.max() * T, FEWEST_STEPS, most)
        distortion = (
            _FAITHFUL * self.effort.precision if self._solution.basis.is_adapted else np.inf
        )
        return self._comparison.for_spaces(fewest, distortion)

    @cached_property
    def scales(self) -> Array:
        """The errors at the snapshots that the driver can amplify to the solution's size."""
        sizes, contrast = self._comparison.sizes, self._comparison.at_points.contrast
        return error_scales(self.snapshots, sizes, self._growth.largest) / contrast

    @property
    def amplification(self) -> float:
        """A bound for the growth of a relative error from T to 0, in norm or at any point."""
        growth = growth_factors(self._growth.largest.clip(0), self.snapshots.times)[-1]
        return float(growth) * self._comparison.at_points.contrast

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
    def _growth(self) -> Growth:
        return growth_rates(self._solution.result, self._solution.rates[0], self.snapshots.times)

    @property
    def _selective_growth(self) -> float:
        return float(growth_factors(self._growth.selective, self.snapshots.times)[-1])

    @property
    def _may_hide_growth(self) -> bool:
        """Whether growth that the richer modes do not hold could change the estimate.

        If no modes were added, the error is a bound that allows for all growth already.
        """
        error = max(self.richer_distance)
        matters = error * self._selective_growth > _UNSEEN * max(error, self.effort.precision)
        return self._comparison.source.basis.comm.bcast(
            self.is_enriched and matters and error < 2 * self.enough
        )

    @cached_property
    def nodal_settings(self) -> Settings:
        """The settings of a sweep in all nodes that only looks for shapes in x."""
        state, regression = self._comparison.source.problem.state, self.settings.regression
        while regression.size(state.dim) > _FEW_FUNCTIONS and regression.coarsened() != regression:
            regression = regression.coarsened()
        samples = min(self.settings.samples, default_samples(state, regression, "nodes"))
        settings = replace(self.settings, space="nodes", regression=regression, samples=samples)
        return replace(settings, terminal_samples=0)

    @cached_property
    def nodal(self) -> SweepResult | None:
        """The sweep with `nodal_settings`, unless it fails."""
        with suppress(*FAILURES):
            return self._comparison.sweep(self._comparison.source, self.nodal_settings)
        return None

    @cached_property
    def enrichment(self) -> Enrichment:
        """The solution's basis with the responses to its residual."""
        return self.enriched(self._solution.result, self.effort)

    def enriched(self, result: SweepResult, effort: Effort) -> Enrichment:
        """The same for the solution as it is written in other modes or elements."""
        if result.source.basis.is_complete:
            return Enrichment(result.source.basis, 0.0)
        responses, until = Responses.beyond_modes(result), self._comparison.until
        return enriched_basis(result, self.snapshots, self.scales, until, effort, responses)

    @cached_property
    def reference(self) -> SweepResult:
        """The sweep in the solution's own modes, at the points of the richer sweep's rule."""
        comparison = self._comparison
        try:
            richer, rule = self.richer, self.richer.rule
        except FAILURES:  # That says nothing against the mesh or the solution's own rule.
            return comparison.own(self.settings)
        if not self.is_enriched:
            return richer
        if rule is None and self._solution.rule is None:
            return comparison.own(self.settings)
        if rule is not None:
            rule = rule.in_modes(richer.source.coefficients(self._solution.modes).T)
        return comparison.with_rule(rule, self.settings)
