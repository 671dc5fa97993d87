"""The part of y that the walls give: its boundary values, and the ambient value of Robin walls."""

import numpy as np

from ...backward.discretisation.lifting import boundary_shapes, liftings_of, robin_dofs
from ...backward.equation.pilot_paths import pilot_paths_of
from ...backward.equation.problem import ProblemData
from ...backward.equation.terms import Pointwise
from ...backward.spaces.boundary import BoundaryValues
from ...space.basis import BasisData
from ...space.span import Span
from ...space.tabulation import MeshQuadrature
from ...stochastic.states.gaussian import Brownian
from ...support.arrays import Array
from ...support.errors import InputError
from ...support.parallel import anywhere, collective
from .equation import HeatData

_LOST = 3e-3  # The shapes of `BoundaryValues` may miss this share of the values.


class BoundaryLifting:
    """The function g(t) with A g = 0 that meets the boundary conditions. Collective.

    Attributes:
        span: The modes with the boundary modes.
        moves: Whether the walls' values depend on t.
    """

    def __init__(self, equation: HeatData, basis: BasisData, points: MeshQuadrature) -> None:
        self._equation, self._basis = equation, basis
        self._known: dict[float, Array] = {}
        dirichlet = ambient = None
        if equation.boundary:
            dirichlet = self._shapes(equation.boundary, basis.matrices.fixed, "Dirichlet")
        if equation.ambient:
            ambient = self._shapes(equation.ambient, robin_dofs(basis), "Robin")
        self._parts = [part for part in (dirichlet, ambient) if part]
        self.span = Span.of(basis, liftings_of(basis, dirichlet, ambient), points)
        self.moves = any(part.moves for part in self._parts)
        self._coefficients = np.linalg.inv(self.span.split)[len(basis) :]

    def __call__(self, t: float) -> Array:
        """The coefficients (n + p,) of the steady state that the walls alone would give."""
        if (t := t * self.moves) not in self._known:
            with collective(self._basis.comm):
                mixes = [part(t, np.zeros((1, 1))) for part in self._parts]
            if any(m.misfits[0] > _LOST * p.size for m, p in zip(mixes, self._parts, strict=True)):
                raise InputError(
                    f"The walls' values at t = {t:.6g} have too brief a shape, or one of too"
                    " many. Smooth them in x or in t."
                )
            factors = np.concatenate([np.empty(0), *(mix.factors[0, 0] for mix in mixes)])
            self._known[t] = factors @ self._coefficients
        return self._known[t]

    def _shapes(self, values: Pointwise, dofs: Array, kind: str) -> BoundaryValues:
        if not anywhere(self._basis.comm, len(dofs)):
            raise InputError(
                f"The equation has {values.role}, but the basis has no {kind} boundary."
            )
        problem = ProblemData(self._equation.T, Brownian(), 1, {}, values, None, values)
        return boundary_shapes(problem, self._basis.V, dofs, {}, lambda: pilot_paths_of(problem))
