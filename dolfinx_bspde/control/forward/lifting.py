"""The part of y that the walls give: its boundary values, and the ambient value of Robin walls."""

from dataclasses import replace

import numpy as np
from dolfinx import fem

from ...backward.equation.pilot_paths import pilot_paths_of
from ...backward.equation.problem import ProblemData
from ...backward.equation.terms import Pointwise
from ...backward.spaces.boundary import BoundaryValues
from ...space.basis import BasisData
from ...space.operator import with_ghosts
from ...space.resolvent import lift, stiffness_solver
from ...space.span import Span
from ...space.tabulation import MeshQuadrature, at_nodes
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
        self._parts: list[BoundaryValues] = []
        self._known: dict[float, Array] = {}
        liftings = self._liftings() if equation.boundary or equation.ambient else None
        self.span, self.moves = Span.of(basis, liftings, points), any(p.moves for p in self._parts)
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

    def _liftings(self) -> Array | None:
        basis, equation, V = self._basis, self._equation, self._basis.V
        matrices, operator, columns = basis.matrices, basis.operator, [basis.modes[:, :0]]
        solver = stiffness_solver(basis)
        try:
            if equation.boundary:
                shapes = self._shapes(equation.boundary, matrices.fixed, "Dirichlet")
                columns += [lift(matrices, solver, shapes)] if shapes.shape[1] else []
            if equation.ambient:
                facets = np.concatenate([operator.dirichlet[:0], *(f for f, _ in operator.robin)])
                dofs = fem.locate_dofs_topological(V, V.mesh.topology.dim - 1, np.sort(facets))
                dofs = dofs[dofs < V.dofmap.index_map.size_local]
                if (shapes := self._shapes(equation.ambient, dofs, "Robin")).shape[1]:
                    nothing = fem.Constant(V.mesh, 0.0)
                    exchange = replace(operator, diffusion=nothing, potential=nothing).assemble(V)
                    columns.append(
                        matrices.extend(solver(exchange.action(with_ghosts(V, dofs, shapes))))
                    )
        finally:
            solver.destroy()
        return liftings if (liftings := np.hstack(columns)).shape[1] else None

    def _shapes(self, values: Pointwise, dofs: Array, kind: str) -> Array:
        if not anywhere(self._basis.comm, len(dofs)):
            raise InputError(
                f"The equation has {values.role}, but the basis has no {kind} boundary."
            )
        problem = ProblemData(self._equation.T, Brownian(), 1, {}, values, None, values)
        nodes = at_nodes(self._basis.V, dofs, np.ones((len(dofs), 1)), {})
        self._parts.append(BoundaryValues(problem, values, nodes, lambda: pilot_paths_of(problem)))
        return self._parts[-1].shapes
