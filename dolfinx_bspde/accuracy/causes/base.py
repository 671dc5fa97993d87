"""What a cause of error of `solve` must say, and what it does by default."""

from abc import ABC, abstractmethod

from ...backward.result.norms import Errors
from ...backward.result.solution import SolutionData
from ..estimators.estimator import Estimator
from .attempt import Attempt, Plan, Request


class SolveCause(ABC):
    """A `loop.Cause` whose error is a part of the estimate. Its methods are collective.

    A cause keeps no state. To add one, derive from this class and enter it in `CAUSES`.

    Attributes:
        name: Its key in an `ErrorEstimate`.
        needs_precision: Whether its measure is only as close as the estimator's precision.
    """

    name: str
    is_urgent = needs_precision = False

    @abstractmethod
    def measure(self, estimator: Estimator) -> Errors:
        """Its relative errors in the estimator's solution."""

    def refine(self, attempt: Attempt, plan: Plan) -> Plan:
        """By default nothing can be done.

        A cause that is not urgent must be open to act, and keeps to `attempt.budget`. If that is
        None, it leaves the plan.
        """
        return plan

    def applies(self, solution: SolutionData) -> bool:
        """Whether the solution has such an error at all."""
        return True

    def is_open(self, request: Request, plan: Plan) -> bool:
        """Whether it can refine the settings, and so has a share in the budget."""
        return False

    def persists(self, earlier: Attempt, solution: SolutionData) -> bool:
        """Whether the solution has about the same error from it as the earlier attempt."""
        return False

    def is_due(self, attempt: Attempt) -> bool:
        """Whether measuring it is worth its cost in this attempt."""
        return attempt.request.tol is not None

    def estimate(self, attempt: Attempt) -> None:
        """Measure it if that is due, and it is not known from the earlier attempt."""
        solution, estimator = attempt.solution, attempt.estimator
        is_wanted = self.applies(solution) and self.name not in solution.known
        if estimator is not None and is_wanted and self.is_due(attempt):
            with attempt.request.watch.stage(self._stage(attempt)):
                solution.known[self.name] = estimator.measured(self.measure)
            attempt.measured.add(self.name)

    def _stage(self, attempt: Attempt) -> str:
        """The key in `solution.timings` under which its estimate counts."""
        return "estimate"
