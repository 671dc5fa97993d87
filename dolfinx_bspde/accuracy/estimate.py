"""The error estimate as users read it."""

import math
from dataclasses import dataclass

from .norms import Pair

CURES = {
    "mesh": "a finer mesh or a higher degree",
    "modes": "a larger n",
    "time": "more steps",
    "regression": "a larger regression space and more samples",
    "quadrature": "a lower quadrature_tolerance",
    "state": "more terms in WienerChaos",
}


@dataclass(frozen=True)
class ErrorEstimate:
    """Estimated relative errors. Made by `Solution.estimate_error`; print it for a table.

    That of q is the largest root mean square L² error over the times, divided by the largest such
    norm of q. That of r is the same with the root mean square over the times before T. The parts
    are added as squares.

    Attributes:
        parts: Each cause's errors, as `.q` and `.r`: "mesh", "modes", "time", "regression" (with
            sampling), "quadrature", and for a terminal value of `path`, "state".
    """

    parts: dict[str, Pair]

    @property
    def q(self) -> float:
        """The relative error of q."""
        return math.hypot(*(part.q for part in self.parts.values()))

    @property
    def r(self) -> float:
        """The relative error of r."""
        return math.hypot(*(part.r for part in self.parts.values()))

    @property
    def cause(self) -> str:
        """The key of the largest part."""
        return max(self.parts, key=lambda cause: max(self.parts[cause]))

    def __str__(self) -> str:
        rows = [*self.parts.items(), ("total", Pair(self.q, self.r))]
        lines = [f"{'relative error':<14}{'q':>9}{'r':>9}"]
        lines += [f"{name:<14}{q:>9.1e}{r:>9.1e}" for name, (q, r) in rows]
        return "\n".join([*lines, f"Refine: {self.cause}. Use {CURES[self.cause]}."])
