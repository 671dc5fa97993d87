"""The one loop that chooses the open settings: sweep, measure what is wrong, change its cause."""

from collections.abc import Callable
from contextlib import ExitStack, nullcontext
from dataclasses import dataclass, replace
from logging import LogRecord

import numpy as np

from ..backward.diagnostics.roughness import is_rough
from ..backward.diagnostics.stability import SAFE_STEP
from ..backward.discretisation.discretisation import Discretisation
from ..backward.result.estimate import CURES, ErrorEstimate
from ..backward.result.recording import record_exercise
from ..backward.result.solution import SolutionData
from ..backward.sweep.run import Run
from ..backward.sweep.settings import Settings
from ..backward.sweep.stepping import Progress
from ..space.basis import BasisData
from ..space.rule import Rule
from ..support.errors import (
    ConvergenceError,
    LongStepError,
    NonFiniteError,
    TooLargeError,
)
from ..support.reporting import Stopwatch, info, release, warn, withheld
from .estimators.estimator import Estimator, glance_at_modes
from .messages import doubts, doubts_of_modes, obstacles
from .planning import SAFETY, Planner
from .refinement.adaptation import Adapter
from .review import SIMILAR, Review
from .self_check.check import self_check
from .self_check.fresh_paths import covering_drift

type Sweeper = Callable[[Run, Rule | None, BasisData], Progress]

_ATTEMPTS = 12  # a few to find steps, drift and space at all; then each halves the error
# A nodal result is compressed to this share of `tol`, but no less closely than for that `tol`: its
# values at single points are often far better than its norm.
_COMPRESSION, _LOOSEST_TOL = 0.01, 1e-3
_STALLED = 0.8  # an error above this share of an earlier one has not moved
_DOUBT = 1.5  # a finer attempt is preferred unless its error is this many times larger


@dataclass
class _Attempt:
    source: Discretisation
    solution: SolutionData
    errors: ErrorEstimate
    warnings: list[LogRecord]

    @property
    def error(self) -> float:
        return max(self.errors.total())


class Search:
    """The search for one call of `solve`."""

    def __init__(
        self,
        source: Discretisation,
        make_planner: Callable[[], Planner],
        tol: float | None,
        adapter: Adapter | None,
        sweeper: Sweeper,
        watch: Stopwatch,
    ) -> None:
        self._source, self._make_planner, self._planner = source, make_planner, make_planner()
        self._tol, self._adapter, self._sweeper = tol, adapter, sweeper
        self._comm, self._watch, self._adapts = source.basis.comm, watch, adapter is not None
        self._review = Review(tol, adapter, watch)
        self._is_rough = self._has_warned = False
        self._obstacle = ""

    def solve(
        self, settings: Settings, nodal: Settings, stored: Settings | None
    ) -> tuple[SolutionData, str]:
        """The best solution, and why it misses the tolerance, if it does. Collective.

        It starts from the `stored` settings of a checkpoint, if there are any. Should it go on in
        all nodes, it starts from `nodal` there.
        """
        with ExitStack() as stack:
            stack.callback(lambda: self._source.release())
            best = self._in_either_space(settings, nodal, stored)
            stack.callback(best.source.release)
            release(best.warnings)
            if self._source.problem.obstacle is not None:
                with self._watch.stage("exercise region"):
                    best.solution.exercise = record_exercise(best.solution)
            return best.solution, self._conclude(best.solution)

    def _in_either_space(
        self,
        settings: Settings,
        nodal: Settings,
        stored: Settings | None,
    ) -> _Attempt:
        """Search in the space of the settings; and if modes fail or cost more, in all nodes.

        The errors of poor modes say nothing of the other settings, so that search starts afresh.
        """
        first, adapter, best = stored or settings, self._adapter, None
        if adapter and first.space == "nodes":  # as after a checkpoint
            adapter.may_switch = False
        if adapter is None or not adapter.may_switch:
            return self._search(first, stored is not None)
        problem, is_complete = self._source.problem, self._source.basis.is_complete
        # Modes cannot follow a free boundary, and their ripples lift q.
        if stored or is_complete or not problem.has_varying_obstacle:
            try:
                best = self._search(first, stored is not None)
            except (ConvergenceError, NonFiniteError):
                if is_complete:
                    raise
            if best is not None and not adapter.wants_nodes:
                return best
        info(self._comm, "Going on in all finite-element unknowns.")
        self._source.forget_tables()
        adapter.may_switch = adapter.wants_nodes = False
        try:
            return self._afresh(nodal)
        except TooLargeError as error:
            info(self._comm, f"Going back to modes. {error}")
        return self._afresh(settings)

    def _afresh(self, settings: Settings) -> _Attempt:
        """Search with no memory of the earlier attempts."""
        self._planner, self._obstacle = self._make_planner(), ""
        self._review = Review(self._tol, self._adapter, self._watch)
        return self._search(settings, False)

    def _search(self, settings: Settings, is_resumed: bool) -> _Attempt:
        best, previous, failure, errors = None, None, None, list[float]()
        may_start_cheaply, attempts, diverged = not is_resumed, 0, None
        while (attempts := attempts + 1) <= _ATTEMPTS:
            try:
                with withheld() as warnings:
                    run = self._suitable_run(settings, may_start_cheaply, is_resumed)
                    settings, may_start_cheaply, is_resumed = run.settings, False, False
                    solution, drifted = self._sweep(run, previous)
            except (ConvergenceError, NonFiniteError, TooLargeError) as error:
                # The first failure is the one to report, unless it only asked for more steps.
                failure = error if isinstance(failure, LongStepError | None) else failure
                old = settings
                diverged = diverged or (None if isinstance(error, LongStepError) else old)
                if (settings := self._planner.rescued(settings, error)) is not old:
                    info(self._comm, f"Trying other settings. {error}")
                    continue
                if best is None:
                    release(warnings)
                    raise failure from None
                self._obstacle = self._obstacle or f"A finer sweep failed: {error}"
                if self._adapter and best.source is not self._source:  # it failed in new modes
                    self._adapter.wants_nodes = self._adapter.may_switch
                break
            if previous and previous.settings.regression.is_local != settings.regression.is_local:
                errors = []  # another kind of space may start no better, but gains faster
            judged = self._review.judge(solution, self._planner.causes, drifted is settings)
            attempt, previous = _Attempt(self._source, solution, judged, warnings), solution
            space = f"{len(solution.basis)} modes" if settings.space == "modes" else "All nodes"
            choices = f"{space}, {settings.steps} steps, {settings.regression}"
            info(self._comm, f"{choices}:\n{attempt.errors}")
            is_new_basis = best is not None and best.source is not self._source
            if (
                best is None
                or is_new_basis
                or attempt.error < _DOUBT * best.error
                or self._meets_tol(solution)
            ):
                best = attempt
            if self._adapter and self._adapter.wants_nodes:
                break
            if (better := self._review.better) is not None:
                self._source.forget_tables()
                if better.elements is not self._source.elements:
                    self._source.elements.release()
                self._source, attempts, errors = better, attempts - 1, []
                settings = self._next(attempt, self._planner.causes - {"quadrature"})
                if diverged and max(judged.total({"modes"})) > SIMILAR:
                    # Such poor modes were the likely cause, and the rescue may have been costly.
                    settings, self._planner = diverged, self._make_planner()
                diverged = None
                continue
            errors += [attempt.error] * (drifted is settings)
            if len(errors) > 2 and min(errors[-2:]) > _STALLED * min(errors[:-2]):
                break
            settings = self._next(attempt) if drifted is settings else drifted
            if settings is solution.settings:
                break
        if best is None:
            assert failure is not None
            raise failure
        return best

    def _suitable_run(self, settings: Settings, cheaply: bool, is_resumed: bool) -> Run:
        """The run with these settings, adapted to what its samples show of the terminal value."""
        with self._watch.stage("tables"):
            remedies, tables, T = (
                self._planner.remedies,
                self._source.space(settings).tables,
                self._source.problem.T,
            )

        def run_with(settings: Settings) -> Run:
            limit = np.inf if remedies.more_steps(settings, 2) is settings else SAFE_STEP
            return self._source.run(settings, self._watch, limit)

        def for_rough_data(settings: Settings) -> Settings:
            needs_it = self._is_rough and not is_resumed
            if (
                self._source.problem.is_american and not is_resumed
            ):  # its boundary starts like a root
                settings = remedies.graded(settings)
            return remedies.for_rough_data(settings, tables) if needs_it else settings

        with withheld() as warnings, self._watch.stage("terminal"):
            run, centres = run_with(for_rough_data(settings)), tables.centres
            self._is_rough = self._is_rough or is_rough(run.problem, centres, run.last_level)
        settings = for_rough_data(run.settings)
        if self._tol is not None and cheaply and not self._is_rough:
            settings = for_rough_data(self._planner.cheapened(run, self._tol))
        if not is_resumed and (drift := covering_drift(run, [(T, -run.slope, 0 * run.slope)])):
            settings = replace(settings, drift=drift)
        if settings == run.settings:
            release(warnings)
        else:
            run = run_with(settings)
        run.require_pointwise()
        return run

    def _sweep(self, run: Run, previous: SolutionData | None) -> tuple[SolutionData, Settings]:
        """The checked solution, and its settings with any drift that the samples lack."""
        rule, basis = self._source.inherited_rule, self._source.basis
        if previous and previous.basis is basis:
            is_same = previous.settings.quadrature_tolerance == run.settings.quadrature_tolerance
            rule = previous.rule if is_same else None
        run.terminal.report(run.comm)
        state = self._sweeper(run, rule, basis)
        kept = self._adapter.given if self._adapter else None
        precision = _COMPRESSION * min(self._tol or np.inf, _LOOSEST_TOL)
        with self._watch.stage("compression") if run.settings.space == "nodes" else nullcontext():
            solution = SolutionData.of(self._source, run, state, kept, precision)
        solution.has_layer = self._is_rough and (self._adapts or self._tol is not None)
        with self._watch.stage("self-check"):
            solution.check, drift, solution.sizes = self_check(
                run, state, solution, self._has_layer
            )
        return solution, run.settings if drift is None else replace(run.settings, drift=drift)

    @property
    def _has_layer(self) -> bool:
        return self._is_rough or self._review.has_layer

    def _meets_tol(self, solution: SolutionData) -> bool:
        estimate = solution.estimate
        return bool(self._tol and estimate and max(estimate.total()) <= SAFETY * self._tol)

    def _next(self, attempt: _Attempt, only: set[str] | None = None) -> Settings:
        """The settings of the next sweep, or the attempt's own if there should be none.

        With `only`, the other causes get new modes, and with those a new rule.
        """
        solution, settings, errors = attempt.solution, attempt.solution.settings, attempt.errors
        if self._meets_tol(solution):
            return settings
        graded = self._planner.remedies.graded(settings)
        if solution.has_layer and graded is not settings:
            return graded
        if only is not None:
            errors = replace(errors, errors={c: e for c, e in errors.errors.items() if c in only})
        elif self._tol is not None:
            self._note_obstacle(attempt, self._tol)
        return self._planner.refined(settings, errors, solution.estimate is not None)

    def _note_obstacle(self, attempt: _Attempt, tol: float) -> None:
        """Say early what the search cannot change, unless a poor fit may have inflated it."""
        self._obstacle = ""
        if not self._planner.is_blocked(attempt.errors):
            return
        error = {cause: max(part) for cause, part in attempt.errors.errors.items()}
        fixed = {cause: size for cause, size in error.items() if cause not in self._planner.causes}
        upper_half = Estimator(attempt.solution).upper_half()
        self._obstacle = obstacles(attempt.solution.basis, fixed, tol, upper_half, self._adapts)
        worst = max(fixed, key=fixed.__getitem__)
        is_doubtful = worst in ("time", "mesh") and error[worst] < error["regression"]
        is_doubtful |= self._adapts and worst == "modes"
        if not (self._has_warned or is_doubtful):
            self._has_warned = True
            warn(self._comm, f"tol = {tol:g} cannot be met. {self._obstacle}")

    def _conclude(self, solution: SolutionData) -> str:
        """Warn of a poor solution; with `tol`, return why it is missed, if it is."""
        assert solution.check is not None
        if self._tol is None:
            settings, causes = solution.settings, self._planner.causes
            had_steps = (
                "time" in causes and self._planner.remedies.more_steps(settings, 2) is not settings
            )
            if warning := doubts(
                solution.check,
                settings,
                causes,
                had_steps and not self._source.problem.is_deterministic,
            ):
                warn(self._comm, warning)
            self._warn_of_modes(solution)
            return ""
        with self._watch.stage("estimate"):
            estimate = solution.estimate or Estimator(solution, solution.resolution).estimate(
                solution.known
            )
            solution.estimate = estimate
        if self._meets_tol(solution):
            return ""
        largest = f"Its largest part is {estimate.cause}; use {CURES[estimate.cause]}."
        return (
            f"tol = {self._tol:g} was not met: the best solution, which is this error's .solution,"
            f" has an estimated error of {max(estimate.total()):.1e}. {self._obstacle or largest}"
        )

    def _warn_of_modes(self, solution: SolutionData) -> None:
        errors = solution.known.get("modes")
        if errors is None and solution.sizes is not None and not solution.basis.is_complete:
            with self._watch.stage("self-check"):
                errors = glance_at_modes(solution, solution.sizes)
        assert solution.check is not None
        # In adapted modes, a larger error of the sweep itself shows in the residual too.
        if not errors or (self._adapts and max(errors) < max(solution.check.total())):
            return
        if warning := doubts_of_modes(errors, len(solution.basis), self._adapts):
            warn(self._comm, warning)
