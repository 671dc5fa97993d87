"""Measures what the self-check does by further sweeps, for a solution that it cannot check."""

from dataclasses import replace

from ...backward.result.solution import SolutionData
from ..self_check.check import CheckResult, at_worst, finite_parts
from .estimator import Estimator
from .regression import regression_error
from .time import time_error


def compared_regression(solution: SolutionData, check: CheckResult) -> CheckResult:
    """With the regression's error from a richer sweep. Collective.

    The self-check takes a misfit to be smooth along the slowest axis. What a ridge leaves lies at
    its kink, and is soon erased, so that figure is several times too large.
    """
    estimator = Estimator(replace(solution, has_layer=check.estimate.has_layer))
    errors = {"regression": estimator.measured(lambda each: regression_error(each.comparison))}
    errors = {**check.estimate.errors, **finite_parts(errors)}
    return check._replace(estimate=replace(check.estimate, errors=errors))


def check_by_comparison(solution: SolutionData, has_layer: bool) -> CheckResult:
    """If those sweeps fail too, the error counts as 100%. Collective."""
    worst = at_worst(float(solution.settings.times[-1]), has_layer)
    estimator = Estimator(replace(solution, check=worst, has_layer=has_layer))
    errors = {
        "time": estimator.measured(lambda each: time_error(each.comparison)),
        "regression": estimator.measured(lambda each: regression_error(each.comparison)),
    }
    return CheckResult(replace(worst, errors=finite_parts(errors)), None, estimator.sizes)
