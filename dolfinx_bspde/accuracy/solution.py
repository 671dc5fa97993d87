"""A solution as plain data."""

from dataclasses import dataclass, field

from ..backward.run import Run, Trajectory
from ..backward.settings import Settings
from ..space.basis import BasisData
from ..space.rule import Rule
from ..support.arrays import Array
from ..support.errors import InputError
from .discretisation import Discretisation
from .estimate import ErrorEstimate
from .norms import HORIZON, Errors


@dataclass(eq=False)
class SolutionData:
    """A finished sweep with all that belongs to it. `Solution` wraps it.

    Attributes:
        lifting: The part of q that carries its boundary values, (dofs, components).
        source, rule: The problem, and the reduced rule if one ended the sweep. A file has neither.
        check: What the self-check found. A file of version 1 has none.
        estimate: The error estimate, once it is made.
        sizes: What the self-check's errors are relative to.
        has_layer: Whether its errors count up to 15T/16 only.
        known: The parts of the estimate that the solve has measured.
    """

    basis: BasisData
    trajectory: Trajectory
    settings: Settings
    lifting: Array | None
    quadrature_points: int
    missed_variance: float
    timings: dict[str, float]
    source: Discretisation | None = None
    rule: Rule | None = None
    check: ErrorEstimate | None = None
    estimate: ErrorEstimate | None = None
    sizes: Errors | None = None
    has_layer: bool = False
    known: dict[str, Errors] = field(default_factory=dict)

    @property
    def until(self) -> float:
        """The last time at which errors count."""
        return float(self.settings.times[-1] * (HORIZON if self.has_layer else 1))

    @classmethod
    def of(cls, source: Discretisation, run: Run, trajectory: Trajectory) -> "SolutionData":
        """The result of a run."""
        rule = run.quadrature.rule if run.quadrature.reduced else None
        return cls(
            source.basis,
            trajectory,
            run.settings,
            source.elements.lifting,
            run.quadrature.points if rule is None else len(rule),
            run.terminal.missed_variance,
            run.watch.seconds,
            source,
            rule,
        )

    def require_source(self, action: str) -> Discretisation:
        """The problem, which the named action needs."""
        if self.source is None:
            raise InputError(
                f"{action} needs the problem's callables, which a loaded solution does not have."
                " Call it before saving."
            )
        return self.source
