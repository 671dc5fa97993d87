"""The causes of error that `optimize` refines, in the loop of `accuracy/loop.py`."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

from ...space.basis import BasisData
from ...support.errors import ConvergenceError, NonFiniteError
from ..forward.ensemble import Ensemble, run_simulation
from ..forward.stepping import Trapezoid
from .enrichment import Enrichment
from .estimators import ControlErrors, cost_error_of_steps, distance, feedback_error_of_steps
from .iteration import Iterate

_DOUBLINGS = 6  # So many lead to some thousand steps.
_ROUNDS = 4  # Each round of enrichment adds what the last round's new control has stirred up.
_STRICTER = 3.0  # Each round asks for so much more, and so leaves that share of its change.
_STEPS_SHARE, _MODES_SHARE = 0.5, 0.3  # These are the causes' shares of `tol`.
_FEWEST_HALVED = 4  # Half of fewer steps tell nothing.
_UNKNOWN = 1.0  # Where half the steps fail, the whole are barely enough.


@dataclass(frozen=True)
class ControlPlan:
    """The modes, and how often the first grid's steps are doubled."""

    basis: BasisData
    doublings: int


@dataclass
class ControlAttempt:
    """A feedback at the end of its iteration.

    Attributes:
        previous: The last iterate in the modes before these, if there were any.
        shortfall: Why the iteration has not converged, if it has not.
        ensemble: The simulation on fresh paths. It is not made if more steps are needed anyway.
        errors: Those of the time steps, once they are estimated.
    """

    plan: ControlPlan
    iterate: Iterate
    previous: Iterate | None
    shortfall: str = ""
    ensemble: Ensemble | None = None
    errors: ControlErrors = ControlErrors(0.0, 0.0)  # noqa: RUF009


class ModesCause:
    """The modes do not hold y and q. Its error is the change that the last round has made.

    Attributes:
        change: That change of the feedback, if it is too large and no round has followed; else 0.
    """

    is_urgent = True

    def __init__(self, tol: float, enriched: Enrichment) -> None:
        self._tol, self._enriched, self._rounds = tol, enriched, 0
        self._is_new, self.change = False, 0.0

    def estimate(self, attempt: ControlAttempt) -> None:
        if self._is_new and (old := attempt.previous) is not None:
            self._is_new, (self.change, _) = False, distance(old, old.model, attempt.iterate.model)
            if self.change <= _STRICTER * self._tol:
                self._rounds, self.change = _ROUNDS, 0.0

    def refine(self, attempt: ControlAttempt, plan: ControlPlan) -> ControlPlan:
        """Each round is stricter. Where the feedback is strong, q is small and needs more modes."""
        while self._rounds < _ROUNDS and not attempt.shortfall:
            least = _MODES_SHARE * self._tol / _STRICTER**self._rounds
            self._rounds, self.change = self._rounds + 1, 0.0
            if (basis := self._enriched(attempt.iterate, least)) is not None:
                self._is_new = True
                return replace(plan, basis=basis)
            if attempt.previous is None:  # The given modes suffice.
                self._rounds = _ROUNDS
        return plan


class StepsCause:
    """The steps are too long. Its errors come from a sweep and a simulation with half as many.

    Args:
        paths: The number of fresh paths on which the cost is measured.
        is_open: Whether the steps may be doubled.
    """

    is_urgent = False

    def __init__(self, tol: float, paths: int, is_open: bool) -> None:
        self._tol, self._paths, self._is_open = tol, paths, is_open

    def estimate(self, attempt: ControlAttempt) -> None:
        iterate = attempt.iterate
        assert iterate.paths is not None
        times = iterate.paths.times

        def measured(measure: Callable[[], float]) -> float:
            with suppress(ConvergenceError, NonFiniteError):
                if not attempt.shortfall and len(times) > _FEWEST_HALVED:
                    return measure()
            return _UNKNOWN

        feedback = measured(lambda: feedback_error_of_steps(iterate))
        attempt.errors = ControlErrors(0.0, feedback)
        if attempt.shortfall or not self._wants_more(attempt):
            attempt.ensemble = ensemble = run_simulation(
                Trapezoid(iterate.model), iterate.objective, times, self._paths, iterate.seed
            )
            cost = measured(lambda: cost_error_of_steps(iterate, ensemble.paths))
            attempt.errors = ControlErrors(cost, feedback)

    def refine(self, attempt: ControlAttempt, plan: ControlPlan) -> ControlPlan:
        return replace(plan, doublings=plan.doublings + self._wants_more(attempt))

    def _wants_more(self, attempt: ControlAttempt) -> bool:
        is_possible = self._is_open and attempt.plan.doublings < _DOUBLINGS
        return is_possible and max(attempt.errors) > _STEPS_SHARE * self._tol
