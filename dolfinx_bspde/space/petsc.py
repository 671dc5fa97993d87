"""PETSc options and linear solvers."""

import itertools
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from copy import copy
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from ..support.arrays import Array
from ..support.errors import ConvergenceError, InstallationError
from ..support.parallel import Comm

_counter = itertools.count()
_lasting: list[Comm] = []
_DISSECTION_SIZE = 200_000  # In 2-D, nested dissection pays from this many unknowns on.


@contextmanager
def options_prefix(options: Mapping[str, Any]) -> Iterator[str]:
    """Put options into PETSc's database under a new prefix, for the length of the block."""
    prefix = f"dolfinx_bspde_{next(_counter)}_"
    database = PETSc.Options(prefix)
    for key, value in options.items():
        database[key] = value
    try:
        yield prefix
    finally:
        for key in options:
            del database[key]


def detached(matrix: PETSc.Mat) -> PETSc.Mat:
    """A new handle of the matrix, on a communicator that all meshes on its ranks share.

    On several ranks a dropped object lives until `free_dropped` is called on its communicator.
    Nobody would call it on that of a dropped mesh, and MPI has only some thousands.
    """
    if matrix.comm.size == 1:
        return copy(matrix)
    shared = _shared(matrix.comm.tompi4py())
    return PETSc.Mat().createAIJ(matrix.sizes, csr=matrix.getValuesCSR(), comm=shared)


def free_dropped(comm: Comm) -> None:
    """Free the objects that all of these ranks have dropped. Collective."""
    if comm.size > 1:
        PETSc.garbage_cleanup(_shared(comm))


def _shared(comm: Comm) -> Comm:
    shared = next((known for known in _lasting if known.Compare(comm) == MPI.CONGRUENT), None)
    if shared is None:
        _lasting.append(shared := comm.Dup())
    return shared


def cholesky_options(matrix: PETSc.Mat, dim: int, many_solves: bool) -> dict[str, Any]:
    """The fastest factorisation of a matrix from a mesh of this dimension."""
    options = {"ksp_type": "preonly", "pc_type": "cholesky"}
    has_mumps = PETSc.Sys.hasExternalPackage("mumps")
    if matrix.comm.size == 1 and ((dim < 3 and many_solves) or not has_mumps):
        # The fronts of a 2-D mesh are too small to repay MUMPS's overhead in each solve.
        ordering = "metisnd" if PETSc.Sys.hasExternalPackage("metis") else "nd"
        return options | {"pc_factor_mat_ordering_type": ordering}
    if not has_mumps:
        raise InstallationError(
            "This PETSc has no MUMPS, so it cannot factorise on several ranks. Rebuild it with"
            " MUMPS, or pass petsc_options={'eps_type': 'lobpcg'} to eigenbasis."
        )
    if dim < 3 and matrix.size[0] < _DISSECTION_SIZE:
        options["mat_mumps_icntl_7"] = "0"  # This is the ordering by minimum degree.
    # ICNTL(13) keeps ScaLAPACK off the root front, where it would spoil the count of the inertia.
    return options | {
        "pc_factor_mat_solver_type": "mumps",
        "mat_mumps_icntl_13": 1,
        "mat_mumps_icntl_14": 50,
    }


class LinearSolver:
    """Solves A x = b for many b. The preconditioner is built from A, or from a `similar` matrix."""

    def __init__(
        self, matrix: PETSc.Mat, options: Mapping[str, Any], similar: PETSc.Mat | None = None
    ) -> None:
        self.ksp = PETSc.KSP().create(matrix.comm)
        with options_prefix(options) as prefix:
            self.ksp.setOptionsPrefix(prefix)
            self.ksp.setOperators(matrix, similar)
            self.ksp.setFromOptions()
            self.ksp.setUp()
        self._matrix, self._is_direct = matrix, options["ksp_type"] == "preonly"

    def __call__(self, loads: Array) -> Array:
        """The solution for each column."""
        if not (self._is_direct and loads.shape[1]):
            return self._column_by_column(loads)
        # One pass over the factor serves all columns, which is five times faster.
        solutions = _all_columns(self._matrix, self.ksp.matSolve, loads)
        self._require_convergence()
        return solutions

    def destroy(self) -> None:
        """Free the factor and its communicators now. Collective."""
        self.ksp.destroy()

    def _column_by_column(self, loads: Array) -> Array:
        load, solution = self._matrix.createVecs()
        results = np.empty((loads.shape[1], solution.local_size))
        for column, result in zip(np.ascontiguousarray(loads.T), results, strict=True):
            load.array[:] = column
            self.ksp.solve(load, solution)
            self._require_convergence()
            result[:] = solution.array_r
        load.destroy()
        solution.destroy()
        return results.T

    def _require_convergence(self) -> None:
        if self.ksp.getConvergedReason() < 0:
            raise ConvergenceError(
                "A finite-element solve failed, with PETSc's KSPConvergedReason"
                f" {self.ksp.getConvergedReason()}. Check the mesh's quality and free memory."
            )


def multiply(matrix: PETSc.Mat, columns: Array) -> Array:
    """The local rows of a distributed matrix times distributed columns."""
    if not (columns.shape[1] and matrix.size[1]):
        return np.zeros((matrix.sizes[0][0], columns.shape[1]))
    if np.diff(matrix.getOwnershipRangesColumn()).all():
        return _all_columns(matrix, matrix.matMult, columns)
    # PETSc's product of matrices crashes if a rank has no columns, as one with no boundary does.
    given, found = matrix.createVecs()
    results = np.empty((columns.shape[1], found.local_size))
    for column, result in zip(columns.T, results, strict=True):
        given.array[:] = column
        matrix.mult(given, found)
        result[:] = found.array_r
    given.destroy()
    found.destroy()
    return results.T


def _all_columns(
    matrix: PETSc.Mat, action: Callable[[PETSc.Mat, PETSc.Mat], object], columns: Array
) -> Array:
    """Y, after `action(X, Y)` for X with these columns. X and Y are laid out as in Y = A X."""
    count = columns.shape[1]
    arrays = np.empty((matrix.sizes[0][0], count), order="F"), np.asfortranarray(columns, float)
    found, given = (
        PETSc.Mat().createDense((rows, (PETSc.DECIDE, count)), array=array, comm=matrix.comm)
        for rows, array in zip(matrix.sizes, arrays, strict=True)
    )
    action(given, found)
    found.destroy()
    given.destroy()
    return arrays[0]
