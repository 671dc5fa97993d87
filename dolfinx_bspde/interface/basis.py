"""The eigenbasis: the leading eigenfunctions of the operator, as DOLFINx functions."""

import operator
import os
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np
from dolfinx import fem
from dolfinx.io.gmsh import MeshData
from dolfinx.mesh import Mesh
from petsc4py import PETSc

from ..accuracy.mesh_error import mode_errors
from ..geometry.quality import check_cells
from ..geometry.tags import as_mesh_data
from ..space.eigensolver import lowest_eigenpairs
from ..space.operator import Matrices, Operator, create_operator, describe
from ..space.petsc import LinearSolver, multiply
from ..space.resolvent import stiffness_solver
from ..storage.archive import Reader, Writer, writing
from ..storage.paraview import write_series
from ..storage.space import StoredSpace, write_space
from ..support.arrays import Array
from ..support.errors import InputError, MeshError
from ..support.files import as_path
from ..support.memory import require_memory
from ..support.parallel import Comm, single_threaded, total
from ..support.reporting import Stopwatch, info, warn
from ..support.validation import instance, integer

_COARSE = 1e-2


class Eigenbasis:
    """L²-orthonormal eigenfunctions, sorted by eigenvalue. Made by `eigenbasis`.

    `len(basis)` counts them, and `basis[i]` is the i-th as a new `Function`.

    Attributes:
        eigenvalues: The eigenvalues, ascending.
        V: The Lagrange space of the eigenfunctions.
        mesh_data: The mesh with its tags.
        timings: Seconds that each stage of the computation took.
    """

    def __init__(
        self,
        data: MeshData,
        operator: Operator,
        V: fem.FunctionSpace,
        eigenvalues: Array,
        modes: Array,
    ) -> None:
        self.eigenvalues = eigenvalues
        self.eigenvalues.flags.writeable = False
        self.V, self.mesh_data = V, data
        self.timings: dict[str, float] = {}
        self._operator = operator
        self._modes = modes  # (local degrees of freedom with ghosts, n)
        self._factorise = True  # whether the stiffness matrix is small enough for that
        self._comm: Comm = V.mesh.comm

    def __len__(self) -> int:
        return len(self.eigenvalues)

    def __getitem__(self, index: int) -> fem.Function:
        i = range(len(self))[operator.index(index)]
        mode = fem.Function(self.V, name=f"mode_{i}")
        mode.x.array[:] = self._modes[:, i]
        return mode

    def __iter__(self) -> Iterator[fem.Function]:
        return (self[i] for i in range(len(self)))

    def __repr__(self) -> str:
        return (
            f"Eigenbasis({len(self)} modes of {self.V.dofmap.index_map.size_global} unknowns,"
            f" eigenvalues {self.eigenvalues[0]:.6g} to {self.eigenvalues[-1]:.6g})"
        )

    def write(self, path: str | os.PathLike[str]) -> None:
        """Write the fields `mode_0`, `mode_1`, ... to a `.pvd` or `.xdmf` file for ParaView."""
        fields = {f"mode_{i}": self._modes[:, i] for i in range(len(self))}
        write_series(path, self.V, [(0.0, fields)])

    def save(self, path: str | os.PathLike[str]) -> None:
        """Store the basis with its mesh and operator in one HDF5 file, for `load`. Collective."""
        with writing(self._comm, as_path(path), "basis") as writer:
            self._store(writer)

    def _store(self, writer: Writer) -> None:
        write_space(writer, self.mesh_data, self._operator, self.V)
        writer.attributes("basis", factorise=self._factorise)
        writer.array("basis/eigenvalues", self.eigenvalues)
        writer.rows("basis/modes", self._modes[: self.V.dofmap.index_map.size_local])

    @classmethod
    def _restore(cls, reader: Reader, space: StoredSpace) -> "Eigenbasis":
        with reader.guarded() as file:
            eigenvalues, factorise = file["basis/eigenvalues"][()], file["basis"].attrs["factorise"]
        basis = cls(space.data, space.operator, space.V, eigenvalues, space.columns("basis/modes"))
        basis._factorise = bool(factorise)
        return basis

    @cached_property
    def _dual_modes(self) -> Array:
        """The mass matrix times the modes: what takes free unknowns to coefficients."""
        return multiply(self._matrices.mass, self._modes[self._matrices.free])

    @cached_property
    def _mode_errors(self) -> tuple[Array, Array]:
        return mode_errors(self._operator, self.V, self.eigenvalues, self._modes)

    @cached_property
    def _matrices(self) -> Matrices:
        return self._operator.assemble(self.V)

    @cached_property
    def _solver(self) -> LinearSolver:
        return stiffness_solver(self._matrices, self.eigenvalues[0] == 0, self._factorise)


def eigenbasis(
    mesh: Mesh | MeshData,
    n: int,
    degree: int = 2,
    *,
    diffusion: Any = None,
    potential: Any = None,
    dirichlet: Any = None,
    robin: Mapping[Any, Any] | None = None,
    petsc_options: Mapping[str, Any] | None = None,
) -> Eigenbasis:
    """Compute the lowest eigenpairs of -div(diffusion grad) + potential. Collective.

    Args:
        mesh: A mesh, or the `MeshData` of `read_mesh` if tags are used.
        n: The number of modes. If it cuts through a multiple eigenvalue, the rest are added.
        degree: The degree of the Lagrange elements.
        diffusion: A number (default 1), symmetric positive definite tensor, `Function` or UFL
            expression, or a dict of those by cell tag or group name.
        potential: Likewise, a scalar that is not negative (default 0).
        dirichlet: Facet tags, group names or locator functions that mark where q is given.
            By default it is the whole boundary, less the facets in `robin`. The rest is insulated.
        robin: Facet tags or group names with their γ, for κ ∂q/∂n + γ q = 0.
        petsc_options: SLEPc options, without a prefix. `{"eps_type": "lobpcg"}` selects
            LOBPCG with algebraic multigrid, which needs no factorisation.
    """
    data = as_mesh_data(mesh)
    n, degree = integer("n", n), integer("degree", degree)
    options = instance("petsc_options", petsc_options or {}, Mapping, "a dict")
    comm, watch = data.mesh.comm, Stopwatch()
    with single_threaded():
        with watch.stage("assembly"):
            try:
                check_cells(data.mesh)
            except MeshError as error:
                raise MeshError(f"{describe(data.mesh)} cannot be used: {error}") from None
            elliptic = create_operator(data, diffusion, potential, dirichlet, robin)
            V = fem.functionspace(data.mesh, ("Lagrange", degree))
            matrices = elliptic.assemble(V)
        _require_unknowns(data.mesh, matrices.mass.size[0], n)
        factorise = options.get("eps_type") != "lobpcg"
        require_memory(comm, _memory_needs(matrices, n, factorise))
        with watch.stage("eigensolve"):
            values, vectors, errors = lowest_eigenpairs(matrices, n, options)
            modes = matrices.extend(vectors)
            _orient(V, values, modes)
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
    basis = Eigenbasis(data, elliptic, V, values, modes)
    basis._matrices, basis.timings = matrices, watch.seconds
    basis._factorise = factorise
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


def signature(V: fem.FunctionSpace, modes: Array, count: int) -> Array:
    """The products (count, modes) with fixed rough functions of x: the same on any partition."""
    own = V.dofmap.index_map.size_local
    x = V.tabulate_dof_coordinates()[:own]
    size = V.dofmap.index_map.size_global
    x = x - total(V.mesh.comm, x.sum(axis=0)) / size
    x /= np.sqrt(total(V.mesh.comm, np.array([np.sum(x**2)])) / size)
    waves = np.random.default_rng(0).normal(size=(count, 4))
    rows = [np.sin(300 * x @ wave[:3] + wave[3]) @ modes[:own] for wave in waves]
    return total(V.mesh.comm, np.array(rows)) / np.sqrt(size)


def _orient(V: fem.FunctionSpace, values: Array, modes: Array) -> None:
    """Fix each mode's sign, and the rotation within an eigenspace, whatever the number of ranks."""
    starts = np.flatnonzero(np.diff(values) > 1e-9 * values[1:]) + 1
    spaces = np.split(np.arange(len(values)), starts)
    products = signature(V, modes, max(map(len, spaces)))
    signs = np.ones(len(values))
    for space in spaces:
        rotation, triangle = np.linalg.qr(products[: len(space), space].T)
        signs[space] = np.where(np.diag(triangle) < 0, -1.0, 1.0)
        if len(space) > 1:
            modes[:, space] = modes[:, space] @ rotation
    if len(spaces[0]) == 1:  # the ground state has one sign; users expect the positive one
        own = V.dofmap.index_map.size_local
        signs[0] = 1.0 if V.mesh.comm.allreduce(modes[:own, 0].sum()) >= 0 else -1.0
    modes *= signs
