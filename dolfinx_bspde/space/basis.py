"""The leading eigenpairs of the operator, as plain data."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from dolfinx import fem
from dolfinx.io.gmsh import MeshData
from dolfinx.mesh import Mesh
from petsc4py import PETSc

from ..geometry.quality import check_cells
from ..support.arrays import Array
from ..support.errors import InputError, MeshError
from ..support.memory import require_memory
from ..support.parallel import Comm
from ..support.reporting import Stopwatch, info, warn
from .eigensolver import lowest_eigenpairs
from .operator import Matrices, Operator, describe
from .orientation import orient
from .petsc import LinearSolver, multiply
from .resolvent import stiffness_solver

_COARSE = 1e-2  # an eigenvalue that the mesh moves by more than this share draws a warning


@dataclass(eq=False)
class BasisData:
    """L²-orthonormal modes in which the operator is diagonal. `Eigenbasis` wraps it.

    Attributes:
        modes: (local degrees of freedom with ghosts, n).
        factorise: Whether the stiffness matrix is small enough for that.
    """

    mesh_data: MeshData
    operator: Operator
    V: fem.FunctionSpace
    eigenvalues: Array
    modes: Array
    factorise: bool
    timings: dict[str, float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.eigenvalues.flags.writeable = False

    def __len__(self) -> int:
        return len(self.eigenvalues)

    @property
    def comm(self) -> Comm:
        """The mesh's communicator."""
        return self.V.mesh.comm

    @cached_property
    def matrices(self) -> Matrices:
        """Stiffness and mass. Collective, as are the next two."""
        return self.operator.assemble(self.V)

    @cached_property
    def dual_modes(self) -> Array:
        """The mass matrix times the modes: what takes free unknowns to coefficients."""
        return multiply(self.matrices.mass, self.modes[self.matrices.free])

    @cached_property
    def solver(self) -> LinearSolver:
        """Solves with the stiffness matrix."""
        return stiffness_solver(self.matrices, self.eigenvalues[0] == 0, self.factorise)


def compute_basis(
    data: MeshData,
    make_operator: Callable[[], Operator],
    n: int,
    degree: int,
    options: Mapping[str, object],
) -> BasisData:
    """Check the mesh, make the operator, and find its lowest n eigenpairs. Collective."""
    comm, watch = data.mesh.comm, Stopwatch()
    with watch.stage("assembly"):
        try:
            check_cells(data.mesh)
        except MeshError as error:
            raise MeshError(f"{describe(data.mesh)} cannot be used: {error}") from None
        elliptic = make_operator()
        V = fem.functionspace(data.mesh, ("Lagrange", degree))
        matrices = elliptic.assemble(V)
    _require_unknowns(data.mesh, matrices.mass.size[0], n)
    factorise = options.get("eps_type") != "lobpcg"
    require_memory(comm, _memory_needs(matrices, n, factorise))
    with watch.stage("eigensolve"):
        values, vectors, errors = lowest_eigenpairs(matrices, n, options)
        modes = matrices.extend(vectors)
        orient(V, values, modes)
        PETSc.garbage_cleanup(matrices.mass.comm)

    if len(values) > n:
        info(
            comm,
            f"n = {n} cuts through a multiple eigenvalue; completed it to {len(values)} modes.",
        )
    if errors.max() > _COARSE:
        warn(
            comm,
            f"The mesh is too coarse for the highest of {len(values)} modes: its eigenvalue is off"
            f" by roughly {errors.max():.0%}, and only {np.count_nonzero(errors <= _COARSE)} modes"
            f" are within {_COARSE:.0%}. Refine the mesh, raise the degree or lower n.",
        )
    basis = BasisData(data, elliptic, V, values, modes, factorise, watch.seconds)
    basis.matrices = matrices
    return basis


def _memory_needs(matrices: Matrices, n: int, factorise: bool) -> dict[str, float]:
    """Roughly the bytes that a rank needs, by the setting that would lower them."""
    size, mesh = matrices.mass.size[0], matrices.V.mesh
    # The fill of nested dissection.
    entries = size * (3, 3 * np.log2(size + 1), 12 * size ** (1 / 3))[mesh.topology.dim - 1]
    factor = 8 * entries * factorise / mesh.comm.size
    return {
        "Lower n, or use more nodes": 8 * (4 * n * len(matrices.free) + 6 * n**2),
        "Pass petsc_options={'eps_type': 'lobpcg'}, or use more nodes": factor,
    }


def _require_unknowns(mesh: Mesh, unknowns: int, n: int) -> None:
    if unknowns == 0:
        raise MeshError(
            f"{describe(mesh)} is too coarse: it has no interior degrees of freedom, so no"
            " unknowns. Refine it or raise the degree."
        )
    if n > unknowns:
        raise InputError(
            f"{describe(mesh)} is too coarse for n = {n} modes: it has only {unknowns} unknowns"
            " (interior degrees of freedom). Refine it, raise the degree or lower n."
        )
