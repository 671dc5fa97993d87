"""Judges each sweep of a search, and finds better modes or elements where those are at fault."""

from itertools import chain, count, repeat

from ..backward.discretisation.discretisation import Discretisation
from ..backward.result.estimate import ErrorEstimate
from ..backward.result.norms import Errors
from ..backward.result.solution import SolutionData
from ..support.reporting import Stopwatch
from .estimators.comparison import FEWEST_STEPS
from .estimators.estimator import Estimator
from .messages import POOR_MODES, weighted
from .planning import NO_ROOM, SAFETY
from .refinement.adaptation import Adapter

SIMILAR = 0.1
"""A solution with a larger error tells nothing of the next one's errors from other causes."""

# The self-check may be cautious, so the estimate is made once it is within a factor of `tol`. That
# factor grows from the third sweep on, when a needless refinement costs more than the estimate.
_CHECK_SLACK = 2.0, 2.0, 12.0
_LAYER = 1 / 3  # of the tolerance: a q_T that the mesh misses by more is rough
_PRECISION = 0.1  # of the tolerance, to which the modes' error is resolved
_SMALL = 0.5  # of the tolerance: such a part of the estimate is not measured again
_MESH_SHARE = 0.55  # of the tolerance; with more, the other causes have too little room


class Review:
    """For one search, with a tolerance or with modes to adapt, or both. Collective.

    Attributes:
        has_layer: Whether the mesh cannot hold the terminal value.
        better: After `judge`, the problem in the next sweep's basis, if it should have another.
    """

    def __init__(self, tol: float | None, adapter: Adapter | None, watch: Stopwatch) -> None:
        self._tol, self._adapter, self._watch = tol, adapter, watch
        self._aim = tol or (2 * adapter.goal if adapter else 0.0)
        self._slacks, self._streams = chain(_CHECK_SLACK, repeat(_CHECK_SLACK[-1])), count(1)
        self._earlier: tuple[SolutionData, ErrorEstimate] | None = None
        self._has_seen_terminal = self.has_layer = False
        self.better: Discretisation | None = None

    def judge(self, solution: SolutionData, causes: set[str], is_sound: bool) -> ErrorEstimate:
        """The errors to act on: with `tol` the estimate's, unless the self-check's are large.

        `causes` are those that the search can change. A solution that is not sound adapts nothing.
        """
        assert solution.check is not None
        check, tol, self.better = weighted(solution.check), self._tol, None
        if not self._aim:
            return check
        solution.known = self._still_known(solution)
        with self._watch.stage("modes" if self._adapter else "estimate"):
            estimator = self._estimator(solution)
            if self._adapter and is_sound and "modes" not in solution.known:
                solution.known |= estimator.of_modes("modes")
                if solution.settings.space == "modes":
                    self.better = self._adapter.enriched(solution, estimator.truncation)
                if self.better is None:  # other modes get another rule
                    solution.known |= estimator.of_modes("quadrature")
        errors = ErrorEstimate({**check.errors, **solution.known}, check.until, check.has_layer)
        is_last_round = self.better is None and not (self._adapter and self._adapter.wants_nodes)
        if tol is not None and is_last_round and (is_sound or not self._adapter):
            with self._watch.stage("estimate"):
                errors = self._estimate(solution, estimator, errors, max(check.total(causes)) / tol)
            self._consider_degree(solution, errors, tol)
        self._earlier = solution, errors
        return errors

    def _estimate(
        self, solution: SolutionData, estimator: Estimator, checked: ErrorEstimate, excess: float
    ) -> ErrorEstimate:
        """The estimate, but with the `checked` errors if they are `excess` times `tol`, and clear.

        In all nodes, a refinement that a cautious check asks for costs more than the estimate.
        """
        has_failed, is_nodal = solution.sizes is None, solution.settings.space == "nodes"
        is_early = excess > next(self._slacks) and (has_failed or not is_nodal)
        errors = estimator.estimate(checked.errors if is_early else solution.known, ["mesh"])
        # So poor a solution tells nothing of the mesh, and measuring that is costly.
        if max(errors.total(["time", "regression"])) <= SIMILAR:
            errors = estimator.estimate(errors.errors)
            solution.estimate = None if is_early else errors
        return errors

    def _estimator(self, solution: SolutionData) -> Estimator:
        solution.resolution = _PRECISION * self._aim
        enough = self._adapter.goal if self._adapter else POOR_MODES
        arguments = solution, solution.resolution, next(self._streams), enough
        solution.has_layer |= self.has_layer
        estimator = Estimator(*arguments)
        if not (self._has_seen_terminal or solution.has_layer):
            self.has_layer = solution.has_layer = estimator.terminal_gap() > _LAYER * self._aim
            estimator = Estimator(*arguments) if self.has_layer else estimator
        self._has_seen_terminal = True
        return estimator

    def _consider_degree(self, solution: SolutionData, errors: ErrorEstimate, tol: float) -> None:
        if self._adapter and max(errors.total()) > SAFETY * tol:
            # A basis's own elements give way only where the solve would otherwise be refused.
            is_blocked = max(errors.total({"mesh", "modes"})) > NO_ROOM * SAFETY * tol
            is_large = max(errors.total({"mesh"})) > _MESH_SHARE * tol
            if is_large and (is_blocked or self._adapter.given is None):
                with self._watch.stage("modes"):
                    self.better = self._adapter.raised(solution)
        if self.better is not None:  # which may hold the terminal value
            self._has_seen_terminal = self.has_layer = False

    def _still_known(self, solution: SolutionData) -> dict[str, Errors]:
        """The last estimate's parts that were small and whose cause stays, as they are costly."""
        if self._earlier is None or max(self._earlier[1].total()) > SIMILAR:
            return {}
        earlier, estimate = self._earlier
        # Another regression, or many more times, may show parts of the solution that were not seen.
        before, now = earlier.settings, solution.settings
        is_alike = (
            before.regression == now.regression or max(estimate.total({"regression"})) < self._aim
        ) and (before.steps >= 2 * FEWEST_STEPS or now.steps <= 2 * max(before.steps, FEWEST_STEPS))
        stays = {
            "mesh": earlier.basis.V is solution.basis.V,
            "modes": earlier.basis is solution.basis and is_alike,
            "quadrature": earlier.basis is solution.basis and earlier.rule is solution.rule,
        }
        small = _SMALL * self._aim
        return {c: e for c, e in estimate.errors.items() if stays.get(c) and max(e) < small}
