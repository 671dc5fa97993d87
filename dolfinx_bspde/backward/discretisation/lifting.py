"""Liftings: functions g with A g = 0 that carry given values on the boundary.

A field less its lifting meets the homogeneous conditions, and so can be written in the modes. The
values are combinations of a few shapes, each of which gets a lifting. The backward and the forward
equation both use them.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np
from dolfinx import fem
from ufl.core.expr import Expr

from ...space.basis import BasisData
from ...space.operator import with_ghosts
from ...space.resolvent import stiffness_solver
from ...space.tabulation import at_nodes
from ...support.arrays import Array
from ..equation.pilot_paths import PilotPaths
from ..equation.problem import ProblemData
from ..spaces.boundary import BoundaryValues


def boundary_shapes(
    problem: ProblemData,
    V: fem.FunctionSpace,
    dofs: Array,
    coefficients: Mapping[str, Expr],
    pilot: Callable[[], PilotPaths],
) -> BoundaryValues:
    """The shapes of the problem's boundary values, at some owned dofs. Collective."""
    values = problem.boundary
    assert values is not None
    named = {name: value for name, value in coefficients.items() if name in values.names}
    return BoundaryValues(problem, values, at_nodes(V, dofs, np.ones((len(dofs), 1)), named), pilot)


def robin_dofs(basis: BasisData) -> Array:
    """The owned degrees of freedom on the facets with a Robin condition."""
    V, operator = basis.V, basis.operator
    facets = np.concatenate([operator.dirichlet[:0], *(facets for facets, _ in operator.robin)])
    dofs = fem.locate_dofs_topological(V, V.mesh.topology.dim - 1, np.sort(facets))
    return dofs[dofs < V.dofmap.index_map.size_local]


def liftings_of(
    basis: BasisData, dirichlet: BoundaryValues | None, ambient: BoundaryValues | None = None
) -> Array | None:
    """Those (dofs, p) of all shapes, if there are any. Collective.

    A shape s of `dirichlet` asks for g = s on the Dirichlet boundary. One of `ambient`, which is
    given at the `robin_dofs`, asks for κ ∂g/∂n + γ (g - s) = 0.
    """
    if not any(part and part.shapes.shape[1] for part in (dirichlet, ambient)):
        return None
    V, matrices, columns = basis.V, basis.matrices, []
    solver = stiffness_solver(basis)
    try:
        if dirichlet and dirichlet.shapes.shape[1]:
            given = with_ghosts(V, matrices.fixed, dirichlet.shapes)
            columns.append(given - matrices.extend(solver(matrices.action(given))))
        if ambient and ambient.shapes.shape[1]:
            nothing = fem.Constant(V.mesh, 0.0)
            exchange = replace(basis.operator, diffusion=nothing, potential=nothing).assemble(V)
            loads = exchange.action(with_ghosts(V, robin_dofs(basis), ambient.shapes))
            columns.append(matrices.extend(solver(loads)))
    finally:
        solver.destroy()
    return np.hstack(columns)
