"""What the causes of error know of a call of `solve`, and of each of its attempts."""

import math
from collections.abc import Collection
from dataclasses import dataclass, field
from functools import cached_property
from itertools import chain, repeat
from logging import LogRecord

from ...backward.discretisation.discretisation import Discretisation
from ...backward.result.estimate import ErrorEstimate
from ...backward.result.solution import SolutionData
from ...backward.sweep.settings import Settings
from ...stochastic.sampling import Drift
from ...support.reporting import Stopwatch
from ..estimators.estimator import Estimator
from ..refinement.adaptation import Adapter
from ..refinement.budget import SAFETY, Budget
from ..refinement.mesh import MeshRefiner
from ..refinement.settings import Refiner
from ..self_check.check import weighted

POOR_ATTEMPT = 0.1
"""An attempt with a larger error is too unlike the solution to tell of its other errors."""

_ADAPT_AIM = (
    6e-4  # With `adapt` alone, the modes' goal is about the share of this that it is of `tol`.
)

# The self-check may be cautious, so comparison sweeps are made once it is within a factor of `tol`.
# That factor grows from the third sweep on, when a needless refinement costs more than they do.
_CHECK_SLACK = 2.0, 2.0, 12.0
_GAINING = 0.75  # A round that leaves more than this share has not gained.


@dataclass(frozen=True)
class Request:
    """What the user asks for.

    Attributes:
        given: The names of the `Settings` that the user fixed.
        adapter: What makes better modes, if the solve may.
        mesh_refiner: Likewise, a finer mesh.
    """

    tol: float | None
    given: Collection[str]
    adapter: Adapter | None
    watch: Stopwatch
    mesh_refiner: MeshRefiner | None = None

    @property
    def aim(self) -> float:
        """The size of the errors that matter, or 0 if the self-check alone is to judge."""
        return self.tol or (_ADAPT_AIM if self.adapter else 0.0)


@dataclass(frozen=True)
class Plan:
    """The choices of one sweep: the problem in a basis, and the settings."""

    source: Discretisation
    settings: Settings


class CheckTrust:
    """Tells whether the self-check's errors are so large that no closer look is needed.

    In all nodes they never are, unless the check failed. There a refinement that a cautious check
    asks for costs more than the comparison sweeps do.
    """

    def __init__(self, open_causes: Collection[str], aim: float) -> None:
        self._open_causes, self._aim = open_causes, aim
        self._excess = math.inf
        self._slacks = chain(_CHECK_SLACK, repeat(_CHECK_SLACK[-1]))

    def __call__(self, solution: SolutionData) -> bool:
        assert solution.check is not None
        excess = max(weighted(solution.check).total(self._open_causes)) / self._aim
        has_failed, is_modal = solution.sizes is None, solution.settings.space == "modes"
        regression, before, self._excess = solution.settings.regression, self._excess, excess
        if regression.is_adaptive and regression.is_local:  # See `compared_regression`.
            return has_failed
        if regression.is_adaptive and not regression.directions:
            # Sparse terms grow in many small rounds. They go on for as long as the check gains.
            return has_failed or SAFETY < excess < _GAINING * before
        return excess > next(self._slacks) and (has_failed or is_modal)


@dataclass(eq=False)
class Attempt:
    """A checked sweep. The causes record what they measure in `solution.known`.

    Attributes:
        missing_drift: What the samples' noise needs to reach the states that q(0) depends on.
        warnings: The sweep's, which are logged only if it is the one that the user gets.
        estimator: It holds the further sweeps that the causes share. There is none with no aim, or
            once the estimates are made.
        measured: The causes that were measured for this attempt, and not taken from the last.
        budget: The errors that the open settings may leave. With None they stay as they are.
    """

    request: Request
    refiner: Refiner
    plan: Plan
    solution: SolutionData
    missing_drift: Drift | None
    warnings: list[LogRecord]
    estimator: Estimator | None
    trust: CheckTrust
    measured: set[str] = field(default_factory=set)
    budget: Budget | None = None

    @property
    def errors(self) -> ErrorEstimate:
        """The measured errors. The self-check stands in for the time steps and the regression."""
        solution = self.solution
        assert solution.check is not None
        check = weighted(solution.check)
        if not self.request.aim:
            return check
        return solution.estimate_of({**check.errors, **solution.known})

    @property
    def error(self) -> float:
        """The largest of the totals."""
        return max(self.errors.total())

    @property
    def is_poor(self) -> bool:
        """Whether the steps and the regression leave more than `POOR_ATTEMPT`."""
        return not max(self.errors.total(["time", "regression"])) <= POOR_ATTEMPT

    @cached_property
    def trusts_check(self) -> bool:
        """Whether the steps and the regression are refined by the self-check's errors."""
        return self.trust(self.solution)
