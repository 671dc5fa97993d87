"""A solution as plain data."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import sparse

from ...space.basis import BasisData
from ...space.probe import Probe
from ...space.rule import Rule
from ...stochastic.fit import Fit
from ...stochastic.protocols import Misfit
from ...stochastic.trajectory import FieldName, Trajectory
from ...support.arrays import Array, Rows
from ...support.errors import InputError
from ..discretisation.discretisation import Discretisation
from ..sweep.run import Run
from ..sweep.settings import Settings
from ..sweep.stepping import Progress
from .compression import compressed_basis
from .estimate import ErrorEstimate
from .exercise_region import ExerciseRegion
from .fields import SweepResult
from .norms import HORIZON, Errors
from .points import PointErrors


@dataclass(eq=False)
class SolutionData:
    """A finished sweep with all that belongs to it. `Solution` wraps it.

    Attributes:
        modes: Those of the basis and then any boundary modes, (dofs, n + p).
        source, rule: The problem, and the reduced rule if one ended the sweep. A file has neither.
        check: What the self-check found. A file of version 1 has none.
        estimate: The error estimate, once it is made.
        sizes: What the self-check's errors are relative to.
        misfits: What some fits leave at this rank's samples, if a space may learn from that.
        has_layer: Whether its errors count up to 15T/16 only.
        known: The parts of the estimate that the solve has measured.
        rough_modes: A rough figure for the modes' error, if that is not among them.
        resolution: The error of the modes below which the solve did not look.
        missed_boundary: The share of the boundary values that their shapes miss.
        continuation: By the index of each time before T with an obstacle, q if it is not exercised.
        exercise: Where it is exercised.
        richer: More modes and a sweep in them, once post-processing has needed those.
        rates: How fast each of the `modes` decays, typically. A file has none.
        precision: The relative error to which a nodal sweep is compressed.
        lost_at_points: If the problem has points, q(0) is kept whole, but for this error at them.
    """

    basis: BasisData
    trajectory: Trajectory
    settings: Settings
    modes: Array
    quadrature_points: int
    missed_variance: float
    timings: dict[str, float]
    source: Discretisation | None = None
    rule: Rule | None = None
    check: ErrorEstimate | None = None
    estimate: ErrorEstimate | None = None
    sizes: Errors | None = None
    misfits: Sequence[Misfit] = ()
    has_layer: bool = False
    known: dict[str, Errors] = field(default_factory=dict)
    rough_modes: Errors | None = None
    resolution: float = 0.0
    missed_boundary: float = 0.0
    continuation: dict[int, Fit] = field(default_factory=dict)
    exercise: ExerciseRegion | None = None
    richer: tuple[Array, Trajectory] | None = None
    rates: Array = field(default_factory=lambda: np.empty(0))
    precision: float = 0.0
    lost_at_points: float | None = None

    @property
    def until(self) -> float:
        """The last time at which errors count."""
        return float(self.settings.times[-1] * (HORIZON if self.has_layer else 1))

    @property
    def spread_error(self) -> Errors:
        """The errors from the modes and the reduced rule, as far as they are known."""
        rough = {} if self.rough_modes is None else {"modes": self.rough_modes}
        estimate = self.estimate or ErrorEstimate(rough | self.known, self.until)
        return estimate.total({"modes", "quadrature"})

    @property
    def result(self) -> SweepResult:
        """The fields, for a comparison with those of another sweep."""
        source = self.require_source("estimate_error")
        return SweepResult(source, self.modes, self.trajectory, self.continuation, self.rule)

    @classmethod
    def of(
        cls,
        source: Discretisation,
        run: Run,
        state: Progress,
        kept: BasisData | None,
        precision: float,
    ) -> "SolutionData":
        """The result of a run; a nodal one in the `kept` modes and as few more. Collective."""
        result, rates = SweepResult.of(source, run, state, precision), run.tables.rates
        lost = None
        if run.settings.space == "nodes":
            basis = compressed_basis(result, kept, precision, holds_initial=kept is None)
            source = source.in_basis(basis)
            nodal, result, rates = result, result.projected(source), source.typical_rates()
            lost = None if source.problem.points is None else PointErrors(nodal)(nodal, result)
        return cls(
            source.basis,
            replace(result.trajectory, rates=rates if run.scheme.order > 1 else None),
            run.settings,
            result.modes,
            run.quadrature.points if result.rule is None else len(result.rule),
            run.terminal.missed_variance,
            run.watch.seconds,
            source,
            result.rule,
            missed_boundary=run.boundary.missed,
            continuation=result.continuation,
            rates=rates,
            precision=precision,
            lost_at_points=lost,
        )

    def dofs(
        self,
        field: FieldName,
        t: float,
        states: Array,
        rows: Rows = slice(None),
        missed: Array | float = 0.0,
    ) -> Array:
        """A field (m, components[, noises], rows), with any part that the modes have `missed`."""
        dofs = self.trajectory.at(field, t, states) @ self.modes[rows].T + missed
        if field == "q" and self.exercise is not None:
            return self.exercise.corrected(dofs, self.modes, t, states, rows)
        return dofs

    def at_points(
        self, field: FieldName, t: float, states: Array, probe: Probe, maps: list[sparse.csr_array]
    ) -> list[Array]:
        """What each of the probe's maps makes of a field, (m, components[, noises], Q). Collective.

        In the cell where q leaves an obstacle, its polynomial dips below that between the nodes.
        There the obstacle's own is read, unless it overshoots its nodal values, as at a jump.
        """
        dofs = self.dofs(field, t, states, probe.dofs)
        results = [probe.apply(matrix, dofs) for matrix in maps]
        exercise = self.exercise if field == "q" else None
        if exercise is None or (floor := exercise.floor(t, states, probe.dofs)) is None:
            return results
        q, obstacle = probe.apply(probe.values(), np.stack([dofs, floor]))
        dips = (q < obstacle) & (obstacle <= probe.largest(floor))
        pairs = zip(maps, results, strict=True)
        return [np.where(dips, probe.apply(matrix, floor), result) for matrix, result in pairs]

    def estimate_of(self, errors: Mapping[str, Errors]) -> ErrorEstimate:
        """Its estimate, if these are the parts."""
        points = self.require_source("estimate_error").problem.points
        return replace(ErrorEstimate.of(errors, self.until, self.has_layer), points=points)

    def require_source(self, action: str) -> Discretisation:
        """The problem, which the named action needs."""
        if self.source is None:
            raise InputError(
                f"{action} needs the problem's callables, which a loaded solution does not have."
                " Call it before saving."
            )
        return self.source
