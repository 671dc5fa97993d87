"""What the adaptive loop does for `solve` in one of the two spaces, and when it ends."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import count
from logging import LogRecord

from ..backward.result.estimate import ErrorEstimate
from ..backward.result.norms import Errors
from ..backward.result.solution import SolutionData
from ..backward.sweep.settings import Settings
from ..space.rule import Rule
from ..support.errors import BSPDEError, LongStepError
from ..support.reporting import info, release, withheld
from .causes.attempt import POOR_ATTEMPT, Attempt, CheckTrust, Plan, Request
from .causes.catalogue import CAUSES
from .checked_sweep import CheckedSweep
from .estimators.estimator import POOR_MODES, Estimator
from .messages import POOR, limiting_causes
from .refinement.budget import DEFAULT_GOAL, NO_ROOM, SAFETY, Budget, fixed_error
from .refinement.settings import Refiner

_ATTEMPTS = 12  # A few find steps, drift and space at all, and then each halves the error.
_STALLED = 0.8  # An error above this share of an earlier one has not moved.
_DOUBT = 1.5  # A finer attempt is preferred, unless its error is this many times larger.
_LAYER = 1 / 3  # A q_T of which the mesh misses more than this share of the aim makes a layer at T.
_PRECISION = 0.1  # The modes' error is resolved to this share of the aim.
_SMALL = 0.5  # A part of the estimate below this share of the aim is not measured again.
_COSTLY = 3e4  # Beyond so many steps times functions, an error that draws no warning is enough.


class SolveTask:
    """A `loop.Task`. Its methods are collective.

    Args:
        is_resumed: Whether the first plan's settings are those of a checkpoint.
        announce: Gives the user early word that `tol` cannot be met, and why.

    Attributes:
        plan: The one that is being tried.
        best: The attempt that the user should get.
        wants_nodes: Whether all nodes should take over, as the modes fail or cost more.
        reason: Why `tol` cannot be met, if that is known.
    """

    def __init__(
        self,
        request: Request,
        sweep: CheckedSweep,
        plan: Plan,
        is_resumed: bool,
        announce: Callable[[str], None],
    ) -> None:
        self._request, self._sweep, self._announce = request, sweep, announce
        self.plan, self._comm, self._problem = plan, plan.source.basis.comm, plan.source.problem
        self.open_causes = {cause.name for cause in CAUSES if cause.is_open(request, plan)}
        self.refiner = self._new_refiner()
        self.best: Attempt | None = None
        self.wants_nodes, self.reason = False, ""
        self._is_resumed, self._is_first, self._attempts = is_resumed, True, 0
        self._last: Attempt | None = None
        self._errors: list[float] = []  # These are of the attempts in the present space.
        self._failure: BSPDEError | None = None
        self._diverged: Settings | None = None  # These are the first that failed in these modes.
        self._warnings: list[LogRecord] = []
        self._has_layer: bool | None = None  # It is known once these elements have had a sweep.
        self._trust, self._streams = CheckTrust(self.open_causes, request.aim), count(1)

    def solve(self, plan: Plan) -> Attempt:
        self.plan, self._attempts, source = plan, self._attempts + 1, plan.source
        with withheld() as self._warnings:
            if self._is_resumed and self._is_first:
                run = self._sweep.resumed_run(plan, self.refiner)
            else:
                run = self._sweep.suitable_run(plan, self.refiner, self._is_first)
            self.plan, self._is_first = Plan(source, run.settings), False
            solution, drift = self._sweep(source, run, self._rule(), bool(self._has_layer))
        estimator = None
        if self._request.aim:
            solution.known = self._still_known(solution)
            with self._request.watch.stage("modes" if self._request.adapter else "estimate"):
                estimator = self._estimator(solution)
        parts = self.plan, solution, drift, self._warnings, estimator, self._trust
        return Attempt(self._request, self.refiner, *parts)

    def rescued(self, error: BSPDEError) -> Plan | None:
        # The first failure is the one to report, unless it only asked for more steps.
        if isinstance(self._failure, LongStepError | None):
            self._failure = error
        if not isinstance(error, LongStepError):
            self._diverged = self._diverged or self.plan.settings
        settings = self.refiner.rescued(self.plan.settings, error)
        if settings != self.plan.settings and self._attempts < _ATTEMPTS:
            info(self._comm, f"Trying other settings. {error}")
            return replace(self.plan, settings=settings)
        if self.best is None and (plan := self._on_finer_mesh()):
            info(self._comm, f"Trying smaller cells. {error}")
            return plan
        if self.best is None:
            release(self._warnings)
            raise self._failure from None
        self.reason = self.reason or f"A finer sweep failed: {error}"
        if self._request.adapter and self.best.plan.source is not self.plan.source:
            self.wants_nodes = self._request.adapter.may_switch  # It failed in new modes.
        return None

    def review(self, attempt: Attempt, plan: Plan) -> Plan | None:
        self._record(attempt)
        solution, tried = attempt.solution, attempt.plan
        if plan.settings.space != tried.settings.space:
            self.wants_nodes = True
            return None
        if plan.source is not tried.source:
            return self._in_new_basis(attempt, plan)
        if plan == tried:  # Otherwise the samples lacked a drift, and the errors mean little.
            self._errors.append(attempt.error)
            if self._has_stalled or meets_tol(solution, self._request.tol):
                return None
            plan = self._graded(attempt, plan)
        if plan == tried:
            self._find_reason(attempt)
            attempt.budget = self._budget(attempt.errors)
        return plan if self._attempts < _ATTEMPTS else None

    def _on_finer_mesh(self) -> Plan | None:
        """A new start where nothing has succeeded, unless all nodes are yet to be tried."""
        adapter, refiner, old = self._request.adapter, self._request.mesh_refiner, self.plan.source
        if not (adapter and refiner) or (adapter.may_switch and not old.basis.is_complete):
            return None
        if (source := refiner.halved(old)) is None:
            return None
        old.release()
        settings, adapter.given = self._diverged or self.plan.settings, None
        self.refiner, self._attempts, self._diverged = self._new_refiner(), 0, None
        return Plan(source, settings)

    def _record(self, attempt: Attempt) -> None:
        """Log the attempt, and keep it if it is the best."""
        solution, settings, best = attempt.solution, attempt.solution.settings, self.best
        is_complete = all(c.name in solution.known for c in CAUSES if c.applies(solution))
        if self._request.tol is not None and is_complete and not attempt.is_poor:
            solution.estimate = attempt.errors
        space = f"{len(solution.basis)} modes" if settings.space == "modes" else "All nodes"
        info(
            self._comm, f"{space}, {settings.steps} steps, {settings.regression}:\n{attempt.errors}"
        )
        is_comparable = best is not None and best.plan.source is attempt.plan.source
        is_worse = best is not None and is_comparable and not attempt.error < _DOUBT * best.error
        if not is_worse or meets_tol(solution, self._request.tol):
            self.best = attempt
        before = (self._last or attempt).plan.settings.regression
        if before.is_local != settings.regression.is_local:
            self._errors = []  # Another kind of space may start no better, but gains faster.
        self._last = attempt
        attempt.estimator = None  # Its sweeps hold tables of the size of the mesh.

    def _in_new_basis(self, attempt: Attempt, plan: Plan) -> Plan:
        """Such a round does not count as an attempt. The settings are refined along with it."""
        old, errors, diverged = attempt.plan.source, attempt.errors, self._diverged
        old.forget_tables()
        if plan.source.elements is not old.elements:  # A higher degree may hold the terminal value.
            old.elements.release()
            self._has_layer = None
        self.plan, self._attempts, self._errors, self._diverged = plan, self._attempts - 1, [], None
        if diverged and max(errors.total({"modes"})) > POOR_ATTEMPT:
            # Such poor modes were the likely cause of the failure, and its rescue may be costly.
            self.refiner = self._new_refiner()
            return replace(plan, settings=diverged)
        if (graded := self._graded(attempt, plan)) != plan:
            return graded
        # The new modes get a new rule, and the errors of the old space will be gone.
        lasting = {c: e for c, e in errors.errors.items() if c in self.open_causes - {"quadrature"}}
        attempt.budget = self._budget(replace(errors, errors=lasting))
        return plan

    def _graded(self, attempt: Attempt, plan: Plan) -> Plan:
        """A layer at T gets graded steps, before anything is refined by the errors without them."""
        has_layer = attempt.solution.has_layer
        return replace(plan, settings=self.refiner.graded(plan.settings)) if has_layer else plan

    @property
    def _has_stalled(self) -> bool:
        errors = self._errors
        return len(errors) > 2 and min(errors[-2:]) > _STALLED * min(errors[:-2])

    def _budget(self, errors: ErrorEstimate) -> Budget | None:
        if (tol := self._request.tol) is not None:
            return Budget.of(errors, self.open_causes, SAFETY * tol, 0.0)
        settings = self.plan.settings
        work = settings.steps * settings.regression.size(self._problem.state.dim)
        # At a free boundary r has a kink, and converges too slowly to be chased unasked.
        is_costly = work > _COSTLY or self._problem.has_free_boundary
        return Budget.of(errors, self.open_causes, DEFAULT_GOAL, POOR * is_costly)

    def _find_reason(self, attempt: Attempt) -> None:
        """Say early if the fixed causes leave no room, unless a poor fit may inflate them."""
        tol, errors, self.reason = self._request.tol, attempt.errors, ""
        if tol is None or fixed_error(errors, self.open_causes) <= NO_ROOM * (SAFETY * tol):
            return
        error = {cause: max(part) for cause, part in errors.errors.items()}
        fixed = {cause: size for cause, size in error.items() if cause not in self.open_causes}
        solution, adapts = attempt.solution, self._request.adapter is not None
        upper_half = Estimator(solution).upper_half()
        limit = refiner.limit if (refiner := self._request.mesh_refiner) else ""
        self.reason = limiting_causes(solution.basis, fixed, tol, upper_half, adapts, limit)
        worst = max(fixed, key=fixed.__getitem__)
        is_doubtful = worst in ("time", "mesh") and error[worst] < error["regression"]
        if not (is_doubtful or (adapts and worst == "modes")):
            self._announce(self.reason)

    def _new_refiner(self) -> Refiner:
        return Refiner(self._problem, self._request.given, self._request.tol is not None)

    def _rule(self) -> Rule | None:
        """The reduced rule of the last sweep, or of the one that found these modes, if any."""
        last, source, settings = self._last, self.plan.source, self.plan.settings
        if last is None or last.solution.basis is not source.basis:
            return source.inherited_rule
        is_same = last.plan.settings.quadrature_tolerance == settings.quadrature_tolerance
        return last.solution.rule if is_same else None

    def _still_known(self, solution: SolutionData) -> dict[str, Errors]:
        """The last attempt's parts that were small and that persist, since they are costly."""
        if (last := self._last) is None or last.error > POOR_ATTEMPT:
            return {}
        known, small = last.solution.known, _SMALL * self._request.aim
        names = [c.name for c in CAUSES if c.name in known and c.persists(last, solution)]
        return {name: known[name] for name in names if max(known[name]) < small}

    def _estimator(self, solution: SolutionData) -> Estimator:
        """The first sweep in any elements also tells whether they can hold the terminal value."""
        aim, adapter = self._request.aim, self._request.adapter
        solution.resolution = _PRECISION * aim
        enough = adapter.goal if adapter else POOR_MODES
        make = partial(Estimator, solution, solution.resolution, next(self._streams), enough)
        estimator = make()
        if self._has_layer is None:
            self._has_layer = not solution.has_layer and estimator.terminal_gap() > _LAYER * aim
            solution.has_layer |= self._has_layer
            return make() if self._has_layer else estimator
        return estimator


def meets_tol(solution: SolutionData, tol: float | None) -> bool:
    """Whether there is a tolerance, and a complete estimate that meets it."""
    return bool(tol and solution.estimate and max(solution.estimate.total()) <= SAFETY * tol)
