"""Finite-element solves with the operator, for what lies outside the span of the modes."""

import ufl
from dolfinx import fem
from petsc4py import PETSc

from ..support.arrays import Array
from .operator import Matrices, with_ghosts
from .petsc import LinearSolver, cholesky_options

_MULTIGRID = {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-10}
# The iterations end at that number, whatever their residual.
_SMOOTHER = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_max_it": 16, "ksp_converged_maxits": None}
_SHIFT = 1e-6  # of a low eigenvalue: the error that it causes in the other modes


def shifted_solver(matrices: Matrices, shift: float, factorise: bool) -> LinearSolver:
    """Solves with the stiffness matrix plus `shift` times the mass matrix."""
    matrix, dim = _shifted(matrices, shift), matrices.V.mesh.topology.dim
    return LinearSolver(matrix, cholesky_options(matrix, dim, False) if factorise else _MULTIGRID)


def advected_solver(matrices: Matrices, shift: float, velocity: Array) -> LinearSolver:
    """The same by a factorisation, with b·grad added for b in each owned cell, (cells, gdim)."""
    V = matrices.V
    b = fem.Function(fem.functionspace(V.mesh, ("DG", 0, (velocity.shape[1],))))
    b.x.array.reshape(-1, velocity.shape[1])[b.function_space.dofmap.list[: len(velocity), 0]] = (
        velocity
    )
    advection = matrices.of_form(
        ufl.dot(b, ufl.grad(ufl.TrialFunction(V))) * ufl.TestFunction(V) * ufl.dx
    )
    symmetric = _shifted(matrices, shift)
    advection.axpy(1.0, symmetric, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
    symmetric.destroy()
    options = cholesky_options(advection, V.mesh.topology.dim, False)
    return LinearSolver(advection, options | {"pc_type": "lu"})


def smoother(matrices: Matrices, shift: float) -> LinearSolver:
    """The same roughly, with no factorisation, for solutions that are as fine as the cells."""
    return LinearSolver(_shifted(matrices, shift), _SMOOTHER)


def _shifted(matrices: Matrices, shift: float) -> PETSc.Mat:
    matrix = matrices.stiffness.copy()
    matrix.axpy(shift, matrices.mass, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
    matrix.setOption(PETSc.Mat.Option.SPD, True)
    return matrix


def stiffness_solver(matrices: Matrices, singular: bool, factorise: bool) -> LinearSolver:
    """Solves with the stiffness matrix, which is shifted slightly if it has a zero eigenvalue."""
    return shifted_solver(matrices, singular * _SHIFT * matrices.typical_eigenvalue(), factorise)


def mass_solve(matrices: Matrices, loads: Array) -> Array:
    """The functions that have these loads."""
    solver = LinearSolver(matrices.mass, {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-9})
    functions = solver(loads)
    solver.destroy()
    return functions


def lift(matrices: Matrices, solver: LinearSolver, values: Array) -> Array:
    """The functions with these boundary values (fixed, count) that the operator maps to 0."""
    given = with_ghosts(matrices.V, matrices.fixed, values)
    return given - matrices.extend(solver(matrices.action(given)))
