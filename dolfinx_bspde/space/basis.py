"""The leading eigenpairs of the operator, as plain data."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from dolfinx import fem
from dolfinx.io.gmsh import MeshData
from dolfinx.mesh import Mesh

from ..geometry.quality import check_cells
from ..support.arrays import Array
from ..support.errors import InputError, MeshError, TooLargeError
from ..support.memory import require_memory
from ..support.parallel import Comm
from ..support.reporting import Stopwatch, info, warn
from .eigensolver import lowest_eigenpairs
from .operator import Matrices, Operator, describe
from .orientation import orient
from .petsc import free_dropped

DEFAULT_DEGREE = 2
"""That of the Lagrange elements, unless the user or a tolerance asks for another."""

_COARSE = 1e-2  # An eigenvalue that the mesh moves by more than this share draws a warning.
_ZERO = 1e-14  # An eigenvalue below this share of the highest is rounding.
# For each entry of the cells' matrices. Five sparse matrices take 12 bytes an entry, and cells
# share about half of theirs.
_MATRIX_BYTES = 30


@dataclass(eq=False)
class BasisData:
    """L²-orthonormal modes in which the operator is diagonal. `Eigenbasis` wraps it.

    Attributes:
        modes: (local degrees of freedom with ghosts, n).
        factorise: False if the user chose an eigensolver that needs no factorisation.
        is_adapted: Whether they were made for a problem, and are not eigenfunctions.
        has_default_degree: Whether the user left the elements' degree open.
    """

    mesh_data: MeshData
    operator: Operator
    V: fem.FunctionSpace
    eigenvalues: Array
    modes: Array
    factorise: bool
    timings: dict[str, float] = field(default_factory=dict)
    is_adapted: bool = False
    has_default_degree: bool = False

    def __post_init__(self) -> None:
        self.eigenvalues.flags.writeable = False

    def __len__(self) -> int:
        return len(self.eigenvalues)

    @property
    def comm(self) -> Comm:
        """The mesh's communicator."""
        return self.V.mesh.comm

    @property
    def is_complete(self) -> bool:
        """Whether the modes span all of the elements. Collective, as are the next two."""
        return len(self) == self.matrices.mass.size[0]

    @cached_property
    def matrices(self) -> Matrices:
        """Stiffness and mass."""
        return self.operator.assemble(self.V)

    @cached_property
    def loads(self) -> Array:
        """The mass matrix times the modes, (owned degrees of freedom, n)."""
        return self.matrices.loads(self.modes)

    @property
    def dual_modes(self) -> Array:
        """The rows of `loads` that belong to the free unknowns."""
        return self.loads[self.matrices.free]

    def leading(self, count: int) -> "BasisData":
        """The basis of the first modes."""
        modes = np.ascontiguousarray(self.modes[:, :count])
        basis = replace(self, eigenvalues=self.eigenvalues[:count], modes=modes)
        if "matrices" in vars(self):
            basis.matrices = self.matrices
        return basis

    def adapted(self, matrices: Matrices, values: Array, vectors: Array) -> "BasisData":
        """A basis of the same operator with other modes, given by their free unknowns."""
        return adapted_basis(
            self.mesh_data, self.operator, matrices, values, vectors, self.factorise
        )


def adapted_basis(
    data: MeshData,
    elliptic: Operator,
    matrices: Matrices,
    values: Array,
    vectors: Array,
    factorise: bool,
) -> BasisData:
    """The basis of these Ritz pairs."""
    values = np.where(values > _ZERO * matrices.typical_eigenvalue() * matrices.spread(), values, 0)
    basis = BasisData(
        data, elliptic, matrices.V, values, matrices.extend(vectors), factorise, {}, True
    )
    basis.matrices = matrices
    return basis


def assembled(
    data: MeshData, make_operator: Callable[[], Operator], degree: int, n: int = 1
) -> tuple[Operator, Matrices]:
    """Check the mesh, and make the operator and its matrices, with room for n modes. Collective."""
    try:
        check_cells(data.mesh)
    except MeshError as error:
        raise MeshError(f"{describe(data.mesh)} cannot be used: {error}") from None
    elliptic = make_operator()
    matrices = elliptic.assemble(fem.functionspace(data.mesh, ("Lagrange", degree)))
    _require_unknowns(data.mesh, matrices.mass.size[0], n)
    return elliptic, matrices


def compute_basis(
    data: MeshData,
    make_operator: Callable[[], Operator],
    n: int,
    degree: int | None,
    options: Mapping[str, object],
) -> BasisData:
    """The lowest n eigenpairs of the operator. Collective."""
    comm, watch = data.mesh.comm, Stopwatch()
    with watch.stage("assembly"):
        elliptic, matrices = assembled(data, make_operator, degree or DEFAULT_DEGREE, n)
    factorise = options.get("eps_type") != "lobpcg"
    require_memory(comm, memory_needs(matrices.V, n, factorise))
    with watch.stage("eigensolve"):
        values, vectors, errors = lowest_eigenpairs(matrices, n, options)
        modes = matrices.extend(vectors)
        orient(matrices.V, values, modes)
        free_dropped(comm)

    if len(values) > n:
        info(
            comm,
            f"n = {n} cuts through a multiple eigenvalue; completed it to {len(values)} modes.",
        )
    # With all modes the solution is that of the elements, and needs no eigenvalue to be right.
    if errors.max() > _COARSE and len(values) < matrices.mass.size[0]:
        warn(
            comm,
            f"The mesh is too coarse for the highest of {len(values)} modes: its eigenvalue is off"
            f" by roughly {errors.max():.0%}, and only {np.count_nonzero(errors <= _COARSE)} modes"
            f" are within {_COARSE:.0%}. Refine the mesh, raise the degree or lower n.",
        )
    basis = BasisData(data, elliptic, matrices.V, values, modes, factorise, watch.seconds)
    basis.matrices, basis.has_default_degree = matrices, degree is None
    return basis


def memory_needs(V: fem.FunctionSpace, n: int, factors: int) -> dict[str, float]:
    """Roughly a rank's bytes for n modes and so many Cholesky factors, by what would lower them."""
    size, mesh = V.dofmap.index_map.size_global, V.mesh
    # The fill of nested dissection.
    entries = size * (3, 3 * np.log2(size + 1), 12 * size ** (1 / 3))[mesh.topology.dim - 1]
    factor = 8 * entries * factors / mesh.comm.size
    couplings = V.dofmap.list.size * V.dofmap.list.shape[1]
    return {
        "Use a coarser mesh, or more nodes": _MATRIX_BYTES * couplings,
        "Lower n, or use more nodes": 8 * (4 * n * V.dofmap.index_map.size_local + 6 * n**2),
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


def fits_in_memory(V: fem.FunctionSpace, n: int, factors: int) -> bool:
    """Whether such a basis would. Collective."""
    try:
        require_memory(V.mesh.comm, memory_needs(V, n, factors))
    except TooLargeError:
        return False
    return True
