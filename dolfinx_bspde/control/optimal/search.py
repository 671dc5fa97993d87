"""What the adaptive loop does for `optimize`: iterate to a feedback, on given modes and steps."""

from contextlib import ExitStack, closing
from dataclasses import replace

import numpy as np

from ...accuracy.loop import Cause, solve_adaptively
from ...interface.types import Steps
from ...support.errors import BSPDEError, TooLargeError
from ...support.reporting import info, warn
from ...support.validation import partition
from ..forward.breakpoints import find_breakpoints, forward_grid
from .causes import ControlAttempt, ControlPlan, ModesCause, StepsCause
from .enrichment import Enrichment
from .estimators import in_basis
from .grading import Grading
from .iteration import Iterate, Iteration
from .minimiser import minimiser
from .optimum import OptimumData

_RESCUES = 3  # If a failure stays after so many doublings of the steps, they are not its cause.
_POOR = 0.03  # Such an error of the user's own steps draws a warning.


class ControlSearch:
    """The `loop.Task` of one call of `optimize`. `steps` are the user's, if any. Collective."""

    def __init__(self, start: Iterate, steps: Steps | None, tol: float, iterations: int) -> None:
        self._iterate, self._tol, self._iterations = start, tol, iterations
        self._comm, self._history = start.idle.plant.comm, list[Iteration]()
        self._plan = ControlPlan(start.idle.plant.basis, 0)
        self._previous: Iterate | None = None
        self._last: ControlAttempt | None = None
        free = replace(start.objective.actuation, lower=-np.inf, upper=np.inf)
        model = start.idle.under(minimiser(start.gain, start.objective.nu, free, start.idle.plant))
        slopes, self._given = start.scheme().slopes, None
        self._breakpoints = find_breakpoints(start.idle, start.gain, slopes["running_cost"])
        if steps is not None:
            times = partition(steps, model.equation.T)
            self._given = forward_grid(self._breakpoints, times, keep=not np.isscalar(steps))
        self._grading = Grading.of(
            model, slopes["running_cost"], slopes["terminal_cost"], start.scale
        )

    def run(self, paths: int, adapts: bool) -> tuple[OptimumData, str]:
        """The result on so many fresh paths, and why it has not converged, if it has not."""
        steps = StepsCause(self._tol, paths, is_open=self._given is None)
        causes: list[Cause[ControlPlan, ControlAttempt]] = [steps]
        with ExitStack() as stack:
            if adapts:
                enrichment = Enrichment(self._plan.basis, self._iterate.idle.equation.T)
                modes = ModesCause(self._tol, stack.enter_context(closing(enrichment)))
                causes.insert(0, modes)
            solve_adaptively(self, causes, self._plan)
        last = self._last
        assert last is not None
        if last.ensemble is None:  # It ended in a failure.
            steps.estimate(last)
        assert last.ensemble is not None
        if adapts and modes.change and not last.shortfall:
            warn(
                self._comm,
                f"The last modes that adapt added still changed the feedback by {modes.change:.1%}."
                " Call optimize again with this result's .basis, or start from a larger n.",
            )
        errors = last.errors
        if not last.shortfall and max(errors) > (self._tol if self._given is None else _POOR):
            warn(
                self._comm,
                f"The {len(last.ensemble.times) - 1} steps leave errors of about {errors.cost:.1%}"
                f" in the cost and {errors.feedback:.1%} in the feedback. Use more"
                f"{', or leave steps out' * (self._given is not None)}.",
            )
        return OptimumData(last.ensemble, self._history, last.iterate, errors), last.shortfall

    def solve(self, plan: ControlPlan) -> ControlAttempt:
        """Alternate sweeps and simulations, until the adjoint changes by less than `tol`."""
        self._plan = plan
        times = self._given
        if times is None:
            graded = self._grading.times(plan.doublings, self._breakpoints.jumps)
            times = forward_grid(self._breakpoints, graded)
        if plan.basis is self._iterate.idle.plant.basis:
            self._iterate = self._iterate.simulated(times)
        else:
            info(self._comm, f"Going on in {len(plan.basis)} modes.")
            moved = in_basis(self._iterate, plan.basis, times)
            self._previous, self._iterate = self._iterate, moved
        for _ in range(self._iterations):
            if not self._history:
                self._record(np.nan)
            self._iterate, change = self._iterate.improved()
            self._record(change)
            if change <= self._tol:
                return ControlAttempt(plan, self._iterate, self._previous)
        cure = "Allow more iterations, or use more samples or a regression of lower degree."
        return self._unconverged(self._iterate, cure)

    def rescued(self, error: BSPDEError) -> ControlPlan | None:
        if isinstance(error, TooLargeError):
            raise error
        if self._given is None and self._plan.doublings < _RESCUES:
            info(self._comm, f"Trying twice the steps. {error}")
            return replace(self._plan, doublings=self._plan.doublings + 1)
        control = self._iterate.model.control
        if control.adjoint is None:
            raise error
        # If no sweep has succeeded in the new modes, the feedback is still that of the old ones.
        is_old = control.overlap is not None
        self._last = self._unconverged((is_old and self._previous) or self._iterate, str(error))
        return None

    def review(self, attempt: ControlAttempt, plan: ControlPlan) -> ControlPlan | None:
        self._last = attempt
        return None if attempt.shortfall else plan

    def _record(self, change: float) -> None:
        paths = self._iterate.paths
        assert paths is not None
        self._history.append(Iteration(paths.cost, change))
        info(
            self._comm,
            f"Iteration {len(self._history) - 1}, {len(paths.times) - 1} steps:"
            f" cost {paths.cost:.6g}, change {change:.1e}.",
        )

    def _unconverged(self, iterate: Iterate, cure: str) -> ControlAttempt:
        shortfall = (
            f"The control did not converge: after {len(self._history) - 1} iterations it still"
            f" changes by {self._history[-1].change:.1e}, with tol = {self._tol:g}. The last"
            f" iterate is this error's .solution. {cure}"
        )
        return ControlAttempt(self._plan, iterate, None, shortfall)
