"""The list of all causes of error of `solve`, and the estimate that they give together."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ...backward.result.estimate import ErrorEstimate
from ...backward.result.norms import Errors
from ...backward.result.solution import SolutionData
from ...support.status import progress
from ..estimators.estimator import FINEST, Estimator
from .base import SolveCause
from .integration import QuadratureCause, TimeCause
from .space import MeshCause, ModesCause
from .state import RegressionCause, StateCause

CAUSES: list[SolveCause] = [
    ModesCause(),
    RegressionCause(),
    QuadratureCause(),
    TimeCause(),
    StateCause(),
    MeshCause(),
]
"""In the order in which they are estimated and refined.

The mesh is last, as its estimate costs the most. The steps follow the other open settings, as they
take what those leave of the budget.
"""

_RESOLVED = 0.2  # A part below this share of q's error would not show in the total.
# With no search, the first precision is this share of the self-check's error, and at most this.
_FIRST_SHARE, _FIRST_PRECISION = 0.02, 1e-3
_CLOSER = 2.0  # A second look must be this many times closer to be worth its sweeps.


def completed_estimate(
    solution: SolutionData, precision: float, known: Mapping[str, Errors]
) -> ErrorEstimate:
    """The estimate with all its parts. Those that are `known` are taken over. Collective."""
    estimator, errors = Estimator(solution, precision), dict(known)
    causes = [cause for cause in CAUSES if cause.applies(solution) and cause.name not in known]
    with progress("estimate", len(causes)) as task:
        for cause in task.counting(causes):
            errors[cause.name] = estimator.measured(cause.measure)
    return solution.estimate_of(errors)


def final_estimate(solution: SolutionData) -> ErrorEstimate:
    """The estimate for the user, which is made once. Collective.

    A search looks at the modes only as closely as its tolerance needs. With no search, the first
    look goes to a small share of the self-check's error of q. If the solution turns out far better
    than that precision, the causes that depend on it are measured again.
    """
    if solution.estimate is not None and not solution.resolution:
        return solution.estimate
    if (estimate := solution.estimate) is None:
        solution.require_source("estimate_error")
        assert solution.check is not None
        first = float(np.clip(_FIRST_SHARE * solution.check.q, FINEST, _FIRST_PRECISION))
        solution.resolution = max(solution.resolution, first)
        estimate = completed_estimate(solution, first, solution.known)
    source, precision = solution.source, max(_RESOLVED * estimate.q, FINEST)
    if source and solution.resolution > _CLOSER * precision:
        rough = {cause.name for cause in CAUSES if cause.needs_precision}
        kept = {name: errors for name, errors in estimate.errors.items() if name not in rough}
        estimate = replace(completed_estimate(solution, precision, kept), tol=estimate.tol)
    solution.estimate, solution.resolution = estimate, 0.0
    if source:
        source.release()
    return estimate
