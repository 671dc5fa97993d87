"""The result of a sweep in either space, written in orthonormal modes."""

from dataclasses import dataclass, replace

import numpy as np

from ...geometry.nesting import Nesting
from ...space.nested import moved_basis, moved_columns
from ...space.rule import Rule
from ...stochastic.fit import Fit
from ...stochastic.trajectory import Trajectory, in_modes
from ...support.arrays import Array
from ...support.parallel import on_root
from ..discretisation.discretisation import Discretisation
from ..sweep.run import Run
from ..sweep.stepping import Progress
from .pod import extended, proper_modes


@dataclass(frozen=True, eq=False)
class SweepResult:
    """q and r as functions of time, state and x.

    Attributes:
        source: The problem, in the finite elements of the sweep.
        modes: L²-orthonormal functions, (local degrees of freedom with ghosts, count).
        trajectory: The coefficients of q and r in them.
        continuation: By the index of each time before T with an obstacle, q if it is not exercised.
        rule: The reduced rule, if one ended the sweep.
    """

    source: Discretisation
    modes: Array
    trajectory: Trajectory
    continuation: dict[int, Fit]
    rule: Rule | None = None

    @property
    def initial_q(self) -> Array:
        """The coefficients (components, count) of q at t = 0 and the initial state."""
        return self.trajectory.at("q", 0.0, self.trajectory.law.initial[None])[0]

    @classmethod
    def of(
        cls, source: Discretisation, run: Run, state: Progress, precision: float
    ) -> "SweepResult":
        """A nodal sweep is compressed, to this relative error at each time. Collective.

        q(0) is kept whole, as it may be read where it is far smaller than its norm.
        """
        trajectory, continuation = run.trajectory(state), run.continuation(state)
        if run.settings.space == "modes":
            rule = run.quadrature.rule if run.quadrature.reduced else None
            return cls(source, source.span.columns, trajectory, continuation, rule)
        tables = source.nodal_space.nodal
        nodal = cls(source, np.empty(0), trajectory, continuation)
        mass = tables.sparsity.mass_product

        def compress() -> Array:
            modes, _ = proper_modes(trajectory, continuation, mass, precision)
            return extended(modes, nodal.initial_q, mass)

        modes = on_root(run.comm, compress)
        return nodal._turned(source, modes.T[tables.local], mass(modes).T)

    def projected(self, source: Discretisation) -> "SweepResult":
        """The L² projection onto the span of a source of no lower degree. Collective."""
        if self.modes is source.span.columns:
            return self
        overlap = source.coefficients(source.elements.raised(self.source.basis.V, self.modes))
        return self._turned(source, source.span.columns, overlap)

    def moved(self, nesting: Nesting, degree: int) -> "SweepResult":
        """A modal result in elements of this degree, on a mesh nested in its own. Collective."""
        basis = self.source.basis
        source = self.source.on_mesh(nesting, moved_basis(nesting, basis, degree))
        overlap = source.coefficients(moved_columns(nesting, basis.V, source.basis.V, self.modes))
        return self._turned(source, source.span.columns, overlap)

    def _turned(self, source: Discretisation, modes: Array, overlap: Array) -> "SweepResult":
        continuation = {j: in_modes(fit, overlap) for j, fit in self.continuation.items()}
        trajectory = self.trajectory.in_modes(overlap)
        return replace(
            self,
            source=source,
            modes=modes,
            trajectory=trajectory,
            continuation=continuation,
            rule=None,
        )
