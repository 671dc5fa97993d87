"""The causes of error in a sweep's integrals: the time steps, and the reduced quadrature."""

from dataclasses import replace

import numpy as np

from ...backward.result.norms import Errors
from ...backward.result.solution import SolutionData
from ...backward.sweep.settings import SCHEMES
from ..estimators.estimator import Estimator
from ..estimators.time import time_error
from ..refinement.settings import MOST_UNCONFIRMED, has_open_steps
from .attempt import Attempt, Plan, Request
from .base import SolveCause

_MOST_TIGHTENING = 1e-3  # An error is infinite if its sweep fails, and no tolerance may become 0.
# A refinement is sized for these shares of the error that it may leave, so that one is enough.
_RULE_MARGIN, _STEPS_MARGIN = 0.5, 0.7


class QuadratureCause(SolveCause):
    """A reduced rule integrates the driver less well than the mesh's own."""

    name, needs_precision = "quadrature", True

    def measure(self, estimator: Estimator) -> Errors:
        is_full = estimator.solution.rule is None
        return Errors(0.0, 0.0, 0.0, 0.0) if is_full else estimator.truncation.quadrature_error()

    def is_open(self, request: Request, plan: Plan) -> bool:
        return "quadrature_tolerance" not in request.given

    def is_due(self, attempt: Attempt) -> bool:
        """With no `tol` it is measured only along with the modes, whose sweeps it shares."""
        return super().is_due(attempt) or "modes" in attempt.measured

    def persists(self, earlier: Attempt, solution: SolutionData) -> bool:
        return earlier.solution.basis is solution.basis and earlier.solution.rule is solution.rule

    def refine(self, attempt: Attempt, plan: Plan) -> Plan:
        """The error is about proportional to the rule's tolerance."""
        budget = attempt.budget
        if budget is None or (excess := budget.allow(self.name, budget.minor_share)) <= 1:
            return plan
        lower = plan.settings.quadrature_tolerance * max(_RULE_MARGIN / excess, _MOST_TIGHTENING)
        settings = attempt.refiner.changed(plan.settings, quadrature_tolerance=lower)
        return replace(plan, settings=settings)


class TimeCause(SolveCause):
    """The steps are too long. They get all of the budget that the other causes leave."""

    name = "time"

    def measure(self, estimator: Estimator) -> Errors:
        return time_error(estimator.comparison)

    def is_open(self, request: Request, plan: Plan) -> bool:
        return has_open_steps(request.given, request.tol is not None, plan.settings.scheme)

    def is_due(self, attempt: Attempt) -> bool:
        return super().is_due(attempt) and not attempt.trusts_check

    def refine(self, attempt: Attempt, plan: Plan) -> Plan:
        """For a scheme of order p, the steps are made (error / goal)^(1/p) times as many."""
        if (budget := attempt.budget) is None:
            return plan
        error, goal = budget.error(self.name), _STEPS_MARGIN * budget.rest(self.name)
        if error <= goal:
            return plan
        tried, settings, refiner = attempt.plan.settings, plan.settings, attempt.refiner
        factor = (error / goal) ** (1 / SCHEMES[settings.scheme].order)
        if attempt.solution.estimate is None:
            factor = min(factor, MOST_UNCONFIRMED)
        if settings.regression.is_local:  # What needs splines changes fastest near T.
            settings = refiner.graded(settings)
        shortened = np.diff(settings.times).max() / np.diff(tried.times).max()
        return replace(plan, settings=refiner.more_steps(settings, factor * shortened))
