"""Finite-element solves with the operator, for what lies outside the span of the modes."""

from collections.abc import Callable

import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from ..support.arrays import Array
from ..support.errors import InputError
from ..support.parallel import anywhere, collective
from .operator import Matrices, Operator
from .petsc import LinearSolver, cholesky_options

_MULTIGRID = {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-10}
_SHIFT = 1e-6  # of a low eigenvalue: the error that it causes in the other modes


def shifted_solver(matrices: Matrices, shift: float, factorise: bool) -> LinearSolver:
    """Solves with the stiffness matrix plus `shift` times the mass matrix."""
    matrix, dim = matrices.stiffness.copy(), matrices.V.mesh.topology.dim
    matrix.axpy(shift, matrices.mass, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
    matrix.setOption(PETSc.Mat.Option.SPD, True)
    return LinearSolver(matrix, cholesky_options(matrix, dim, False) if factorise else _MULTIGRID)


def stiffness_solver(matrices: Matrices, singular: bool, factorise: bool) -> LinearSolver:
    """Solves with the stiffness matrix, which is shifted slightly if it has a zero eigenvalue."""
    return shifted_solver(matrices, singular * _SHIFT * matrices.typical_eigenvalue(), factorise)


def mass_solve(matrices: Matrices, loads: Array) -> Array:
    """The functions that have these loads."""
    solver = LinearSolver(matrices.mass, {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-9})
    functions = solver(loads)
    solver.destroy()
    return functions


def lift(
    operator: Operator, matrices: Matrices, solver: LinearSolver, data: Callable[[Array], Array]
) -> Array:
    """The functions (dofs, count) that take the values `data(x)` on the Dirichlet boundary.

    The operator maps them to zero, so q less its lifting obeys the same equation.
    """
    V, comm = matrices.V, operator.mesh.comm
    fixed = operator.fixed_dofs(V)
    if not anywhere(comm, len(fixed)):
        raise InputError(
            "The problem has boundary_values, but the basis has no Dirichlet boundary."
        )
    with collective(comm):
        values = data(np.ascontiguousarray(V.tabulate_dof_coordinates()[fixed].T))
    function = fem.Function(V)
    action = fem.form(operator.form(function, ufl.TestFunction(V)))
    columns = []
    for component in values:
        function.x.array[fixed] = component
        function.x.scatter_forward()
        load = fem.assemble_vector(action)
        load.scatter_reverse(dolfinx.la.InsertMode.add)
        columns.append(
            function.x.array - matrices.extend(solver(load.array[matrices.free, None]))[:, 0]
        )
    return np.column_stack(columns)
