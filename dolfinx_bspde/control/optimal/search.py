"""The loop of `optimize`: iterate, adapt the modes, and refine the steps."""

from collections.abc import Callable
from contextlib import closing
from dataclasses import replace

import numpy as np

from ...interface.types import Steps
from ...support.errors import ConvergenceError, NonFiniteError
from ...support.reporting import info, warn
from ...support.validation import partition
from ..forward.breakpoints import find_breakpoints, forward_grid
from ..forward.ensemble import Ensemble, run_simulation
from ..forward.stepping import Trapezoid
from .enrichment import Enrichment
from .estimators import (
    ControlErrors,
    cost_error_of_steps,
    distance,
    feedback_error_of_steps,
    in_basis,
)
from .grading import Grading
from .iteration import Iterate, Iteration
from .minimiser import minimiser
from .optimum import OptimumData

_DOUBLINGS = 6  # to some thousand steps
_RESCUES = 3  # of those after a failure; if it stays, the steps are not its cause
_ROUNDS = 4  # of adaptation; each adds what the last round's new control has stirred up
_STRICTER = 3.0  # each round asks for so much more, and so leaves that share of its change
_STEPS_SHARE, _MODES_SHARE = 0.5, 0.3  # of `tol`
_POOR = 0.03  # such an error of the steps draws a warning
_FEWEST_HALVED = 4  # steps
_FAILURES = ConvergenceError, NonFiniteError


class ControlSearch:
    """For one call of `optimize`. `steps` are the user's, if any. Collective."""

    def __init__(
        self,
        start: Iterate,
        steps: Steps | None,
        paths: int,
        tol: float,
        iterations: int,
        adapts: bool,
    ) -> None:
        self._iterate, self._paths, self._tol = start, paths, tol
        self._iterations, self._adapts, self._comm = iterations, adapts, start.idle.plant.comm
        self._history: list[Iteration] = []
        self._doublings = 0
        free = replace(start.objective.actuation, lower=-np.inf, upper=np.inf)
        model = start.idle.under(minimiser(start.gain, start.objective.nu, free, start.idle.plant))
        slopes, self._given = start.scheme().slopes, None
        self._timetable = find_breakpoints(start.idle, start.gain, slopes["running_cost"])
        if steps is not None:
            times = partition(steps, model.equation.T)
            self._given = forward_grid(self._timetable, times, keep=not np.isscalar(steps))
        self._grading = Grading.of(
            model, slopes["running_cost"], slopes["terminal_cost"], start.scale
        )

    def run(self) -> tuple[OptimumData, str]:
        """The result, and why it has not converged, if it has not."""
        shortfall = self._converge(resimulate=True)
        if self._adapts and not shortfall:
            idle = self._iterate.idle
            with closing(Enrichment(idle.plant.basis, idle.equation.T)) as enriched:
                shortfall = self._adapt(enriched)
        while True:
            ensemble, gaps = self._judged(is_sound=not shortfall)
            if ensemble is not None and (shortfall or not self._wants_steps(max(gaps))):
                break
            self._doublings += 1
            shortfall = self._converge(resimulate=True)
        if not shortfall and max(gaps) > (_POOR if self._given is not None else self._tol):
            warn(
                self._comm,
                f"The {len(ensemble.times) - 1} steps leave errors of about {gaps.cost:.1%} in"
                f" the cost and {gaps.feedback:.1%} in the feedback. Use more, or leave steps out.",
            )
        return OptimumData(ensemble, self._history, self._iterate, gaps), shortfall

    def _adapt(self, enriched: Enrichment) -> str:
        """Add modes until the feedback stays. Where it is strong, q is small and needs more."""
        for k in range(_ROUNDS):
            old = self._iterate
            if (basis := enriched(old, _MODES_SHARE * self._tol / _STRICTER**k)) is None:
                if k:
                    continue
                break
            info(self._comm, f"Going on in {len(basis)} modes.")
            self._iterate = in_basis(old, basis)
            if shortfall := self._converge(resimulate=False):
                if self._iterate.model.control.overlap is not None:  # no sweep in the new modes
                    self._iterate = old
                return shortfall
            if distance(old, old.model, self._iterate.model)[0] <= _STRICTER * self._tol:
                break
        return ""

    def _wants_steps(self, error: float) -> bool:
        return (
            self._given is None
            and self._doublings < _DOUBLINGS
            and error > _STEPS_SHARE * self._tol
        )

    def _judged(self, is_sound: bool) -> tuple[Ensemble | None, ControlErrors]:
        """The final simulation, unless more steps are needed anyway; and the steps' errors."""
        iterate = self._iterate
        assert iterate.paths is not None
        times = iterate.paths.times
        can_tell = is_sound and len(times) > _FEWEST_HALVED
        feedback = _or_unknown(lambda: feedback_error_of_steps(iterate)) if can_tell else 1.0
        if is_sound and self._wants_steps(feedback):
            return None, ControlErrors(feedback, feedback)
        ensemble = run_simulation(
            Trapezoid(iterate.model), iterate.objective, times, self._paths, iterate.seed
        )
        cost = (
            _or_unknown(lambda: cost_error_of_steps(iterate, ensemble.paths)) if can_tell else 1.0
        )
        return ensemble, ControlErrors(cost, feedback)

    def _converge(self, resimulate: bool) -> str:
        """Iterate on the present steps, or on more if those fail. Return what went wrong."""
        while True:
            try:
                return self._sweep_until_settled(resimulate)
            except _FAILURES as error:
                if self._given is None and self._doublings < _RESCUES:
                    info(self._comm, f"Trying twice the steps. {error}")
                    self._doublings, resimulate = self._doublings + 1, True
                elif self._iterate.model.control.adjoint is None:
                    raise
                else:
                    return self._shortfall(str(error))

    def _sweep_until_settled(self, resimulate: bool) -> str:
        if resimulate:
            graded = self._grading.times(self._doublings, self._timetable.jumps)
            times = forward_grid(self._timetable, graded) if self._given is None else self._given
            self._iterate = self._iterate.simulated(times)
        for _ in range(self._iterations):
            if not self._history:
                self._record(np.nan)
            self._iterate, change = self._iterate.improved()
            self._record(change)
            if change <= self._tol:
                return ""
        return self._shortfall(
            "Allow more iterations, or use more samples or a regression of lower degree."
        )

    def _record(self, change: float) -> None:
        paths = self._iterate.paths
        assert paths is not None
        self._history.append(Iteration(paths.cost, change))
        info(
            self._comm,
            f"Iteration {len(self._history) - 1}, {len(paths.times) - 1} steps:"
            f" cost {paths.cost:.6g}, change {change:.1e}.",
        )

    def _shortfall(self, cure: str) -> str:
        return (
            f"The control did not converge: after {len(self._history) - 1} iterations it still"
            f" changes by {self._history[-1].change:.1e}, with tol = {self._tol:g}. The last"
            f" iterate is this error's .solution. {cure}"
        )


def _or_unknown(measure: Callable[[], float]) -> float:
    """Where half the steps fail, the whole are barely enough."""
    try:
        return measure()
    except _FAILURES:
        return 1.0
