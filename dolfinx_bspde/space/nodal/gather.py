"""Collects the finite elements of a distributed mesh on every rank."""

from collections.abc import Callable, Mapping

from mpi4py import MPI

import numpy as np
import ufl
from petsc4py import PETSc
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee
from ufl.core.expr import Expr

from ...support.arrays import Array
from ...support.memory import require_memory
from ...support.parallel import Comm, concatenate
from ..operator import Operator, local_matrix
from ..petsc import LinearSolver, cholesky_options
from ..rule import SparseRule
from ..tabulation import MeshQuadrature, at_nodes
from .matrices import Sparsity
from .tables import NodalTables, sparse_table

_COPIES = 3  # A table is held so many times: gathered, indexed, and in transit.


def gather_tables(
    operator: Operator, points: MeshQuadrature, coefficients: Mapping[str, Expr], gradients: bool
) -> NodalTables:
    """The tables of the space of `points`, with the basis functions' gradients if asked for."""
    V, comm = points.V, points.V.mesh.comm
    index_map, gdim = V.dofmap.index_map, V.mesh.geometry.dim
    size, owned = index_map.size_global, np.arange(index_map.size_local)
    entries = comm.allreduce(len(points.weights)) * V.dofmap.list.shape[1] * (1 + gradients * gdim)
    require_memory(comm, {'Use a coarser mesh, or space="modes"': 8 * _COPIES * entries})

    numbers = index_map.local_to_global(
        np.arange(len(owned) + index_map.num_ghosts, dtype=np.int32)
    )
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    mass, stiffness = (
        _summed(comm, local_matrix(form), numbers, size)
        for form in (u * v * ufl.dx, operator.form(u, v))
    )
    is_fixed = concatenate(comm, np.isin(owned, operator.fixed_dofs(V)))
    free = np.flatnonzero(~is_fixed)
    # The fixed nodes keep the order of their ranks, in which boundary values are gathered.
    order = np.r_[free[reverse_cuthill_mckee(mass[free][:, free], True)], np.flatnonzero(is_fixed)]
    position = np.argsort(order)
    mass = mass[order][:, order]
    mass.sort_indices()
    local = position[numbers]
    cells = concatenate(comm, local[points.cell_dofs])
    sparsity = Sparsity(mass, len(free), cells, _cholesky(V.mesh.topology.dim))

    def joined(values: Array) -> Array:
        return np.moveaxis(concatenate(comm, np.moveaxis(values, -1, 0)), 0, -1).copy()

    values = np.broadcast_to(points.basis_values, (len(cells), *points.basis_values.shape))
    slopes = np.empty((0, *values.shape))
    if gradients:
        slopes = np.array([concatenate(comm, part) for part in points.basis_gradients()])
    data = {name: points.coefficient(name, value) for name, value in coefficients.items()}
    full = SparseRule(
        joined(points.weights),
        sparse_table(values, cells, size),
        tuple(sparse_table(part, cells, size) for part in slopes),
        {name: joined(part) for name, part in ({"x": points.x} | data).items()},
        MPI.COMM_SELF,
    )
    nodal = at_nodes(V, owned, np.empty((len(owned), 0)), coefficients).data
    nodes = SparseRule(
        np.ones(size),
        sparse.eye_array(size, format="csr"),
        (),
        {name: joined(part)[..., order] for name, part in nodal.items()},
        MPI.COMM_SELF,
    )
    entries = sparsity.entries(stiffness[order][:, order])
    return NodalTables(sparsity, entries, full, nodes, values, slopes, local)


def _summed(comm: Comm, part: sparse.csr_array, numbers: Array, size: int) -> sparse.csr_array:
    """The sum of the ranks' matrices, whose rows and columns have these global numbers."""
    own = part.tocoo()
    data, *places = (concatenate(comm, a) for a in (own.data, *(numbers[k] for k in own.coords)))
    return sparse.csr_array((data, tuple(places)), (size, size))


def _cholesky(dim: int) -> Callable[[sparse.csr_array], LinearSolver]:
    def factorise(matrix: sparse.csr_array) -> LinearSolver:
        arrays = matrix.indptr.astype(PETSc.IntType), matrix.indices.astype(PETSc.IntType)
        own = PETSc.Mat().createAIJ(matrix.shape, csr=(*arrays, matrix.data), comm=MPI.COMM_SELF)
        own.setOption(PETSc.Mat.Option.SPD, True)
        return LinearSolver(own, cholesky_options(own, dim, many_solves=False))

    return factorise
