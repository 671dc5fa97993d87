"""The elliptic operator -div(κ grad) + c with its boundary conditions."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property

import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.io.gmsh import MeshData
from dolfinx.mesh import Mesh
from petsc4py import PETSc
from scipy import sparse
from ufl.core.expr import Expr

from ..support.arrays import Array
from ..support.errors import InputError, InputTypeError, MeshError
from ..support.parallel import anywhere, total
from .boundary import boundary_facets, select_facets
from .materials import as_expression, diffusion_coefficient, potential_coefficient
from .petsc import detached, multiply


@dataclass(frozen=True)
class Operator:
    """The bilinear form ∫ κ∇u·∇v + c u v dx + Σ ∫ γ u v ds, on any Lagrange space of a mesh.

    Attributes:
        dirichlet: The local facets on which functions vanish.
        robin: Pairs of local facets and their coefficient γ.
    """

    mesh: Mesh
    diffusion: Expr
    potential: Expr
    dirichlet: Array
    robin: list[tuple[Array, Expr]]

    def form(self, u: Expr, v: Expr, dx: ufl.Measure = ufl.dx) -> ufl.Form:
        """The bilinear form of two UFL arguments or functions."""
        flux = self.diffusion * ufl.grad(u)
        form = (ufl.dot(flux, ufl.grad(v)) + self.potential * u * v) * dx
        for k, (_, coefficient) in enumerate(self.robin):
            form += coefficient * u * v * self._ds(k)
        return form

    @cached_property
    def _ds(self) -> ufl.Measure:
        facets = np.concatenate([facets for facets, _ in self.robin])
        labels = np.repeat(np.arange(len(self.robin)), [len(f) for f, _ in self.robin])
        order = np.argsort(facets)
        tags = dolfinx.mesh.meshtags(
            self.mesh, self.mesh.topology.dim - 1, facets[order], labels[order].astype(np.int32)
        )
        return ufl.Measure("ds", domain=self.mesh, subdomain_data=tags)

    def fixed_dofs(self, V: fem.FunctionSpace) -> Array:
        """The local degrees of freedom on the Dirichlet boundary."""
        return fem.locate_dofs_topological(V, self.mesh.topology.dim - 1, self.dirichlet)

    def assemble(self, V: fem.FunctionSpace) -> "Matrices":
        """The stiffness and mass matrices on V."""
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        index_map = V.dofmap.index_map
        is_fixed = np.isin(np.arange(index_map.size_local), self.fixed_dofs(V))
        free, fixed = np.flatnonzero(~is_fixed), np.flatnonzero(is_fixed)
        with _assembled(self.form(u, v)) as matrix:
            whole = detached(matrix)
            stiffness, coupling = _block(whole, free, free), _block(whole, free, fixed)
            whole.destroy()
            # Finding the places of the entries takes as long as computing them, so it is done once.
            matrix.zeroEntries()
            dolfinx.fem.petsc.assemble_matrix(matrix, fem.form(u * v * ufl.dx))
            matrix.assemble()
            whole = detached(matrix)
        mass = _block(whole, free, free)
        for matrix in (stiffness, mass):
            matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        return Matrices(V, free, fixed, stiffness, coupling, mass, whole)


@dataclass(frozen=True)
class Matrices:
    """Stiffness and mass on the free unknowns. Dirichlet rows would add false eigenvalues.

    Attributes:
        free: The owned degrees of freedom of V that the local rows stand for.
        fixed: The other owned ones.
        coupling: The stiffness between the two.
        whole_mass: The mass on all degrees of freedom.
    """

    V: fem.FunctionSpace
    free: Array
    fixed: Array
    stiffness: PETSc.Mat
    coupling: PETSc.Mat
    mass: PETSc.Mat
    whole_mass: PETSc.Mat

    def extend(self, columns: Array) -> Array:
        """Columns of free unknowns, as columns of all local degrees of freedom with ghosts."""
        return with_ghosts(self.V, self.free, columns)

    def action(self, functions: Array) -> Array:
        """The operator's loads on the free unknowns, for columns of all degrees of freedom."""
        inner = multiply(self.stiffness, functions[self.free])
        return inner + multiply(self.coupling, functions[self.fixed])

    def of_form(self, form: ufl.Form) -> PETSc.Mat:
        """The matrix of another bilinear form on the free unknowns."""
        with _assembled(form) as matrix:
            whole = detached(matrix)
        block = _block(whole, self.free, self.free)
        whole.destroy()
        return block

    def loads(self, functions: Array) -> Array:
        """The owned rows of the mass matrix times columns of all degrees of freedom. Collective."""
        return multiply(self.whole_mass, functions[: self.V.dofmap.index_map.size_local])

    def products(self, first: Array, second: Array) -> Array:
        """The L² products of two sets of columns of all degrees of freedom. Collective."""
        loads = self.loads(second)
        return total(self.V.mesh.comm, first[: len(loads)].T @ loads)

    @cached_property
    def mass_diagonal(self) -> Array:
        """It stands in for the mass matrix where a factor of 2 does not matter."""
        return self.mass.getDiagonal().array.copy()

    @cached_property
    def volume(self) -> float:
        """That of the mesh. Collective."""
        ones = np.ones((self.V.dofmap.index_map.size_local, 1))
        return float(self.products(ones, ones).item())

    def typical_eigenvalue(self) -> float:
        """The order of magnitude of the lowest eigenvalues, in the mesh's units."""
        return self.stiffness.getDiagonal().sum() / self.mass.getDiagonal().sum() / self.spread()

    def spread(self) -> float:
        """About the ratio of the highest eigenvalues to the lowest."""
        return self.mass.size[0] ** (2 / self.V.mesh.topology.dim)


@contextmanager
def _assembled(form: ufl.Form) -> Iterator[PETSc.Mat]:
    """A form's matrix on the mesh's own communicator, which it must not outlast."""
    matrix = dolfinx.fem.petsc.assemble_matrix(fem.form(form))
    matrix.assemble()
    try:
        yield matrix
    finally:
        matrix.destroy()


def _block(whole: PETSc.Mat, rows: Array, columns: Array) -> PETSc.Mat:
    """The part of a matrix at some owned degrees of freedom."""
    first = whole.getOwnershipRange()[0]
    sets = [
        PETSc.IS().createGeneral((first + dofs).astype(PETSc.IntType), comm=whole.comm)
        for dofs in (rows, columns)
    ]
    block = whole.createSubMatrix(*sets)
    for each in sets:
        each.destroy()
    return block


def local_matrix(form: ufl.Form) -> sparse.csr_array:
    """The part of a form's matrix that comes from this rank's cells, with its ghosts' rows."""
    matrix = sparse.csr_array(fem.assemble_matrix(fem.form(form)).to_scipy(ghosted=True), copy=True)
    # Further columns wait for other ranks' entries, and are empty.
    return matrix[:, : matrix.shape[0]]


def with_ghosts(V: fem.FunctionSpace, owned: Array, columns: Array) -> Array:
    """The functions that have these values at some owned degrees of freedom, and else 0."""
    index_map = V.dofmap.index_map
    # NumPy allocates large arrays several times faster, and DOLFINx none without columns.
    if V.mesh.comm.size == 1 or not columns.shape[1]:
        values = np.zeros((index_map.size_local + index_map.num_ghosts, columns.shape[1]))
        values[owned] = columns
        return values
    vector = dolfinx.la.vector(index_map, bs=columns.shape[1])
    values = vector.array.reshape(-1, columns.shape[1])
    values[owned] = columns
    vector.scatter_forward()
    return values


def owned_sums(V: fem.FunctionSpace, columns: Array) -> Array:
    """The owned rows of local columns, with what their ghosts hold on other ranks added."""
    if V.mesh.comm.size == 1:
        return columns
    vector = dolfinx.la.vector(V.dofmap.index_map, bs=columns.shape[1])
    vector.array[:] = columns.ravel()
    vector.scatter_reverse(dolfinx.la.InsertMode.add)
    return vector.array.reshape(-1, columns.shape[1])[: V.dofmap.index_map.size_local]


def create_operator(
    data: MeshData, diffusion: object, potential: object, dirichlet: object, robin: object
) -> Operator:
    """The operator that the options of `eigenbasis` describe."""
    mesh = data.mesh
    boundary = boundary_facets(mesh)
    conditions = _robin_conditions(data, boundary, {} if robin is None else robin)
    exchanging = np.concatenate([boundary[:0], *(facets for facets, _ in conditions)])
    if dirichlet is None:
        if not anywhere(mesh.comm, len(boundary)):
            raise MeshError(
                f"{describe(mesh)} is a closed curve or surface: it has no boundary on which to set"
                " q = 0. If only a part's boundary was saved, add a Physical Surface or Physical"
                " Volume in Gmsh. To solve on the closed shape itself, pass dirichlet=[]."
            )
        fixed = np.setdiff1d(boundary, exchanging)
    else:
        fixed = select_facets(data, boundary, dirichlet, "dirichlet")
    listed = np.concatenate([fixed, exchanging])
    if anywhere(mesh.comm, len(np.unique(listed)) < len(listed)):
        raise InputError("A facet has two conditions: the entries of dirichlet and robin overlap.")
    kappa = diffusion_coefficient(data, 1.0 if diffusion is None else diffusion)
    c = potential_coefficient(data, 0.0 if potential is None else potential)
    return Operator(mesh, kappa, c, fixed, conditions)


def describe(mesh: Mesh) -> str:
    """How a message names a mesh."""
    source = getattr(mesh, "source_file", None)
    return "The mesh" if source is None else f"The mesh in {source}"


def _robin_conditions(data: MeshData, boundary: Array, robin: object) -> list[tuple[Array, Expr]]:
    if not isinstance(robin, Mapping):
        raise InputTypeError("robin must be a dict from facet tags or group names to coefficients.")
    mesh, conditions = data.mesh, []
    for key, value in robin.items():
        facets = select_facets(data, boundary, key, "robin")
        if anywhere(mesh.comm, not np.isin(facets, boundary).all()):
            raise InputError(f"robin names {key!r}, which holds facets inside the domain.")
        coefficient = as_expression(mesh, "robin", value)
        if coefficient.ufl_shape or _is_negative(mesh, facets, coefficient):
            raise InputError(
                f"robin[{key!r}] must be a finite scalar that is not negative, or the operator may"
                " not be positive definite."
            )
        conditions.append((facets, coefficient))
    return conditions


def _is_negative(mesh: Mesh, facets: Array, coefficient: Expr) -> bool:
    if isinstance(coefficient, fem.Constant):
        return bool(coefficient.value < 0)
    tags = dolfinx.mesh.meshtags(mesh, mesh.topology.dim - 1, facets, 1)
    ds = ufl.Measure("ds", domain=mesh, subdomain_data=tags)
    excess = fem.assemble_scalar(fem.form((abs(coefficient) - coefficient) * ds(1)))
    return anywhere(mesh.comm, excess != 0)
