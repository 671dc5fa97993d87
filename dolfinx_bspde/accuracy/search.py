"""The one loop that chooses the open settings: sweep, measure what is wrong, change its cause."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import chain, repeat
from logging import LogRecord

import numpy as np

from ..backward.roughness import is_rough
from ..backward.run import Run
from ..backward.settings import Settings
from ..backward.stability import SAFE_STEP
from ..backward.sweep import Progress
from ..space.rule import Rule
from ..stochastic.protocols import Process
from ..support.errors import (
    ConvergenceError,
    LongStepError,
    NonFiniteError,
    TooLargeError,
)
from ..support.reporting import Stopwatch, info, release, warn, withheld
from .advice import doubts, obstacles, weighted
from .discretisation import Discretisation
from .estimate import CURES, ErrorEstimate
from .estimator import Estimator
from .fresh_paths import covering_drift
from .norms import HORIZON, Errors
from .planning import SAFETY, Planner
from .self_check import self_check
from .solution import SolutionData

type Sweeper = Callable[[Run, Rule | None], Progress]

_ATTEMPTS = 12  # a few to find steps, drift and space at all; then each halves the error
# The self-check may be cautious, so the estimate is made once it is within a factor of `tol`. That
# factor grows from the third sweep on, when a needless refinement costs more than the estimate.
_CHECK_SLACK = 2.0, 2.0, 12.0
_STALLED = 0.8  # an error above this share of an earlier one has not moved
_DOUBT = 1.5  # a finer attempt is preferred unless its error is this many times larger
_LAYER = 1 / 3  # of the tolerance: a q_T that the mesh misses by more is rough


@dataclass
class _Attempt:
    solution: SolutionData
    errors: ErrorEstimate
    warnings: list[LogRecord]

    @property
    def error(self) -> float:
        return max(self.errors.total())


class Search:
    """The search for one call of `solve`."""

    def __init__(
        self, source: Discretisation, planner: Planner, tol: float | None, sweeper: Sweeper
    ) -> None:
        self._source, self._planner, self._tol, self._sweeper = source, planner, tol, sweeper
        self._problem, self._comm, self._watch = source.problem, source.basis.comm, Stopwatch()
        self._is_rough = self._has_layer = self._has_warned = False
        self._obstacle = ""
        self._slacks = chain(_CHECK_SLACK, repeat(_CHECK_SLACK[-1]))
        self._process: Process | None = None
        self._measured: tuple[SolutionData, ErrorEstimate] | None = None

    def solve(self, settings: Settings, is_resumed: bool) -> tuple[SolutionData, str]:
        """The best solution, and why it misses the tolerance, if it does. Collective."""
        with self._watch.stage("tables"):
            self._tables = self._source.tables
        best, previous, failure, errors = None, None, None, []
        may_start_cheaply = not is_resumed
        for _ in range(_ATTEMPTS):
            try:
                with withheld() as warnings:
                    run = self._suitable_run(settings, may_start_cheaply, is_resumed)
                    settings, may_start_cheaply, is_resumed = run.settings, False, False
                    solution, drifted = self._sweep(run, previous)
            except (ConvergenceError, NonFiniteError, TooLargeError) as error:
                # The first failure is the one to report, unless it only asked for more steps.
                failure = error if isinstance(failure, LongStepError | None) else failure
                old = settings
                if (settings := self._planner.rescued(settings, error)) is not old:
                    info(self._comm, f"Trying other settings. {error}")
                    continue
                if best is None:
                    release(warnings)
                    raise failure from None
                self._obstacle = self._obstacle or f"A finer sweep failed: {error}"
                break
            if previous and previous.settings.regression.is_local != settings.regression.is_local:
                errors = []  # another kind of space may start no better, but gains faster
            attempt, previous = _Attempt(solution, self._judge(solution), warnings), solution
            info(self._comm, f"{settings.steps} steps, {settings.regression}:\n{attempt.errors}")
            if best is None or attempt.error < _DOUBT * best.error or self._meets_tol(solution):
                best = attempt
            errors += [attempt.error] * (drifted is settings)
            if len(errors) > 2 and min(errors[-2:]) > _STALLED * min(errors[:-2]):
                break
            settings = self._next(attempt) if drifted is settings else drifted
            if settings is solution.settings:
                break
        if best is None:
            assert failure is not None
            raise failure
        release(best.warnings)
        return best.solution, self._conclude(best.solution)

    def _suitable_run(self, settings: Settings, cheaply: bool, is_resumed: bool) -> Run:
        """The run with these settings, adapted to what its samples show of the terminal value."""
        remedies, T = self._planner.remedies, self._problem.T

        def run_with(settings: Settings) -> Run:
            limit = np.inf if remedies.more_steps(settings, 2) is settings else SAFE_STEP
            run = Run(self._problem, self._tables, settings, self._watch, limit, self._process)
            self._process = run.levels.process
            return run

        def for_rough_data(settings: Settings) -> Settings:
            needs_it = self._is_rough and not is_resumed
            return remedies.for_rough_data(settings, self._tables) if needs_it else settings

        with withheld() as warnings, self._watch.stage("terminal"):
            run, centres = run_with(for_rough_data(settings)), self._tables.centres
            self._is_rough = self._is_rough or is_rough(self._problem, centres, run.last_level)
        self._has_layer |= self._is_rough
        settings = for_rough_data(run.settings)
        if self._tol is not None and cheaply and not self._is_rough:
            settings = self._planner.cheapened(run, self._tol)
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
        tolerance = run.settings.quadrature_tolerance
        keeps_rule = previous is not None and previous.settings.quadrature_tolerance == tolerance
        run.terminal.report(run.comm)
        state = self._sweeper(run, previous.rule if previous and keeps_rule else None)
        solution = SolutionData.of(self._source, run, run.trajectory(state))
        with self._watch.stage("self-check"):
            solution.check, drift = self_check(run, state, solution.trajectory, self._has_layer)
        return solution, run.settings if drift is None else replace(run.settings, drift=drift)

    def _judge(self, solution: SolutionData) -> ErrorEstimate:
        """The errors to act on: with `tol` the estimate's, unless the self-check's are large."""
        check, tol = solution.check, self._tol
        assert check is not None
        check = weighted(check)
        if tol is None:
            return check
        is_early = max(check.total(self._planner.causes)) > next(self._slacks) * tol
        known = self._still_known(solution, tol / 2)
        with self._watch.stage("estimate"):
            estimator = self._estimator(solution)
            if not (self._measured or self._has_layer) and estimator.terminal_gap() > _LAYER * tol:
                self._has_layer = True
                estimator = self._estimator(solution)
            estimate = estimator.estimate({**known, **(check.errors if is_early else {})})
        solution.estimate, self._measured = None if is_early else estimate, (solution, estimate)
        return estimate

    def _still_known(self, solution: SolutionData, small: float) -> dict[str, Errors]:
        """The last estimate's parts that were small and whose cause stays, as they are costly."""
        if self._measured is None:
            return {}
        earlier, estimate = self._measured
        stays = ["mesh", "modes", *["quadrature"] * (earlier.rule is solution.rule)]
        return {c: e for c, e in estimate.errors.items() if c in stays and max(e) < small}

    def _estimator(self, solution: SolutionData) -> Estimator:
        return Estimator(solution, self._problem.T * (HORIZON if self._has_layer else 1))

    def _meets_tol(self, solution: SolutionData) -> bool:
        estimate = solution.estimate
        return bool(self._tol and estimate and max(estimate.total()) <= SAFETY * self._tol)

    def _next(self, attempt: _Attempt) -> Settings:
        """The settings of the next sweep, or the attempt's own if there should be none."""
        solution, settings = attempt.solution, attempt.solution.settings
        if self._meets_tol(solution):
            return settings
        if self._tol is not None:
            if (
                self._has_layer
                and (graded := self._planner.remedies.graded(settings)) is not settings
            ):
                return graded
            self._note_obstacle(attempt, self._tol)
        return self._planner.refined(settings, attempt.errors, solution.estimate is not None)

    def _note_obstacle(self, attempt: _Attempt, tol: float) -> None:
        """Say early what the search cannot change. The steps are not blamed for a poor fit."""
        self._obstacle = ""
        if not self._planner.is_blocked(attempt.errors):
            return
        error = {cause: max(part) for cause, part in attempt.errors.errors.items()}
        fixed = {cause: size for cause, size in error.items() if cause not in self._planner.causes}
        upper_half = self._estimator(attempt.solution).upper_half()
        self._obstacle = obstacles(attempt.solution.basis, fixed, tol, upper_half)
        is_doubtful = max(fixed.values()) == fixed.get("time", -1) < error["regression"]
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
            if warning := doubts(solution.check, settings, causes, had_steps):
                warn(self._comm, warning)
            return ""
        with self._watch.stage("estimate"):
            estimate = solution.estimate = solution.estimate or self._estimator(solution).estimate()
        if self._meets_tol(solution):
            return ""
        largest = f"Its largest part is {estimate.cause}; use {CURES[estimate.cause]}."
        return (
            f"tol = {self._tol:g} was not met: the best solution, which is this error's .solution,"
            f" has an estimated error of {max(estimate.total()):.1e}. {self._obstacle or largest}"
        )
