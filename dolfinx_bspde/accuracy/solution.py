"""A solution as plain data."""

from dataclasses import dataclass

from ..backward.run import Run, Trajectory
from ..backward.settings import Settings
from ..space.basis import BasisData
from ..space.rule import Rule
from ..support.arrays import Array
from ..support.errors import InputError
from .discretisation import Discretisation
from .estimate import ErrorEstimate


@dataclass(eq=False)
class SolutionData:
    """A finished sweep with all that belongs to it. `Solution` wraps it.

    Attributes:
        lifting: The part of q that carries its boundary values, (dofs, components).
        source, rule: The problem, and the reduced rule if one ended the sweep. A file has neither.
        check: What the self-check found. A file of version 1 has none.
        estimate: The error estimate, once it is made.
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

    @classmethod
    def of(cls, source: Discretisation, run: Run, trajectory: Trajectory) -> "SolutionData":
        """The result of a run."""
        rule = run.quadrature.rule if run.quadrature.reduced else None
        return cls(
            source.basis,
            trajectory,
            run.settings,
            source.lifting,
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
