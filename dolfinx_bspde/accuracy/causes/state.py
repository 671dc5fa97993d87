"""The causes of error in the state: where it is sampled, how q is fitted, and what it omits."""

from dataclasses import replace

from ...backward.result.norms import Errors
from ...backward.result.solution import SolutionData
from ..estimators.estimator import Estimator
from ..estimators.regression import regression_error
from ..estimators.state import state_error
from .attempt import Attempt, Plan, Request
from .base import SolveCause

_MORE_STEPS = 4  # With up to this many times the steps, the fits' errors add up to about the same.


class CoverageCause:
    """The samples miss the states on which q(0) depends, as a steep slope in r makes them.

    A drift of their noise mends that. Until then nothing else can be measured, so this is urgent.
    It is no part of the estimate: the self-check reports it as an error of 100% in the regression.
    """

    is_urgent = True

    def estimate(self, attempt: Attempt) -> None:
        """The self-check has found any drift that is missing."""

    def refine(self, attempt: Attempt, plan: Plan) -> Plan:
        drift = attempt.missing_drift or plan.settings.drift
        return replace(plan, settings=replace(plan.settings, drift=drift))


class RegressionCause(SolveCause):
    """The regression space does not hold q as a function of the state, or has too few samples."""

    name = "regression"

    def measure(self, estimator: Estimator) -> Errors:
        return regression_error(estimator.comparison)

    def is_open(self, request: Request, plan: Plan) -> bool:
        if plan.source.problem.is_deterministic:
            return False
        # Unasked, a solve does not add samples to a space that the user chose.
        may_add_samples = request.tol is not None and "samples" not in request.given
        return "regression" not in request.given or may_add_samples

    def is_due(self, attempt: Attempt) -> bool:
        return super().is_due(attempt) and not attempt.trusts_check

    def persists(self, earlier: Attempt, solution: SolutionData) -> bool:
        """Only in all nodes, where it costs the most to measure, and if the fit is the same."""
        before, now = earlier.solution.settings, solution.settings
        is_same = replace(before, times=now.times) == now and before.space == "nodes"
        return is_same and now.steps <= _MORE_STEPS * before.steps

    def refine(self, attempt: Attempt, plan: Plan) -> Plan:
        budget = attempt.budget
        if budget is None or budget.allow(self.name, budget.left_by_others(self.name)) <= 1:
            return plan
        error, goal = budget.error(self.name), budget.minor_share
        settings = attempt.refiner.finer_regression(
            plan.settings, attempt.solution.misfits, error, goal
        )
        return replace(plan, settings=settings)


class StateCause(SolveCause):
    """The terminal value depends on more of the Brownian path than the state holds."""

    name = "state"

    def applies(self, solution: SolutionData) -> bool:
        return solution.missed_variance > 0

    def measure(self, estimator: Estimator) -> Errors:
        return state_error(estimator.solution, estimator.sizes)
