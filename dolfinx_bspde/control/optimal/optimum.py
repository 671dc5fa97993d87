"""An optimum as plain data."""

from dataclasses import dataclass

from ...support.errors import InputError
from ..forward.ensemble import Ensemble
from .estimators import ControlErrors, ControlEstimate, error_of_modes, error_of_regression
from .iteration import Iterate, Iteration
from .stored_law import StoredLaw


@dataclass
class OptimumData:
    """`Optimum` wraps it.

    Attributes:
        ensemble: The final simulation, with the feedback.
        iterate, of_steps: The last iterate, and the steps' errors. A file has none.
    """

    ensemble: Ensemble
    history: list[Iteration]
    iterate: Iterate | None = None
    of_steps: ControlErrors | None = None
    estimate: ControlEstimate | None = None
    stored: StoredLaw | None = None

    def law(self) -> StoredLaw:
        """What a file keeps of the minimiser. Collective."""
        if self.stored is None:
            assert self.iterate is not None
            self.stored = StoredLaw.of(self.iterate)
        return self.stored

    def estimated(self) -> ControlEstimate:
        """The estimate, made once. Collective."""
        if self.estimate is None:
            if (iterate := self.iterate) is None or self.of_steps is None:
                raise InputError(
                    "estimate_error needs the problem's callables, which a loaded optimum does not"
                    " have. Call it before saving."
                )
            measures = {"modes": error_of_modes, "regression": error_of_regression}
            parts = {
                cause: measure(iterate, self.ensemble.paths) for cause, measure in measures.items()
            }
            self.estimate = ControlEstimate({"steps": self.of_steps, **parts})
        return self.estimate
