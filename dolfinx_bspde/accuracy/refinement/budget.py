"""Shares the error that a solve may have among the causes that it can refine.

The parts of an estimate add as squares. If the causes with fixed settings leave e_fixed, then the
open ones together may leave √(goal² - e_fixed²).
"""

import math
from collections.abc import Collection
from dataclasses import dataclass, field

from ...backward.result.estimate import ErrorEstimate

SAFETY = 0.8
"""The estimate must be below this share of the tolerance."""

NO_ROOM = 0.97
"""Fixed errors above this share of the goal leave no room for the others."""

WORTHWHILE = 1.5
"""If the goal is out of reach, a total below this many times the fixed errors gains little."""

DEFAULT_GOAL = 3e-3
"""The goal for the self-check's errors with no `tol`. It leaves a margin to 1%."""

# The steps are the costliest to refine. So any other cause that is refined aims at this share.
_MINOR_SHARE = 0.5


@dataclass
class Budget:
    """What the open causes may leave together, and the present error of each."""

    total: float
    errors: dict[str, float]
    _expected: dict[str, float] = field(default_factory=dict)

    @classmethod
    def of(
        cls, estimate: ErrorEstimate, open_causes: Collection[str], goal: float, floor: float
    ) -> "Budget | None":
        """None if the estimate meets the goal already, or else a `floor` that is good enough."""
        fixed = fixed_error(estimate, open_causes)
        goal = max(WORTHWHILE * fixed if fixed > NO_ROOM * goal else goal, floor)
        if max(estimate.total()) <= goal:
            return None
        errors = {cause: max(e) for cause, e in estimate.errors.items() if cause in open_causes}
        return cls(math.sqrt(goal**2 - fixed**2), errors)

    @property
    def minor_share(self) -> float:
        """What any one cause may leave, whatever the others do."""
        return _MINOR_SHARE * self.total

    def error(self, cause: str) -> float:
        """The present error of a cause, or 0 if it is not open."""
        return self.errors.get(cause, 0.0)

    def allow(self, cause: str, share: float) -> float:
        """Give a cause this error for the next attempt. Return its present error over that."""
        self._expected[cause] = min(self.error(cause), share)
        return self.error(cause) / share

    def left_by_others(self, cause: str) -> float:
        """What a cause may leave if the others stay as they are."""
        return self._left(cause, self.errors)

    def rest(self, cause: str) -> float:
        """What a cause may leave if the others become as they are expected to."""
        return self._left(cause, self.errors | self._expected)

    def _left(self, cause: str, errors: dict[str, float]) -> float:
        others = sum(error**2 for name, error in errors.items() if name != cause)
        return math.sqrt(max(self.total**2 - others, self.minor_share**2))


def fixed_error(estimate: ErrorEstimate, open_causes: Collection[str]) -> float:
    """The total error of the causes that are not open."""
    return max(estimate.total(estimate.errors.keys() - {*open_causes}))
