"""Tabulates the mesh's own quadrature rule. Its points stay distributed with the cells."""

import math
from collections.abc import Iterator, Mapping
from functools import cached_property

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from scipy import sparse
from ufl.core.expr import Expr

from ..geometry.quality import cell_maps, oriented_volumes
from ..support.arrays import Array, slices
from ..support.errors import NonFiniteError
from ..support.memory import require_memory
from ..support.parallel import anywhere
from .materials import label, owned_cells, values_in_cells
from .modal.factored import FactoredRule, FactoredTable
from .operator import owned_sums, with_ghosts
from .rule import Rule, scatter_of

_BLOCK = 2**17  # So many numbers at a time stay in the cache.
# A table of fewer numbers stays in the last cache level, and is faster than its factors.
_SMALL = 2**21


def gauss_rule(mesh: Mesh, degree: int) -> tuple[Array, Array]:
    """Points of the unit cell with positive weights, exact for polynomials of this degree."""
    points, weights = basix.make_quadrature(mesh.basix_cell(), degree)
    if weights.min() > 0:
        return points, weights
    return basix.make_quadrature(mesh.basix_cell(), degree, basix.QuadratureType.gauss_jacobi)


class MeshQuadrature:
    """The same points of the unit cell in every owned cell; by default those of `gauss_rule`.

    Attributes:
        x: (3, Q).
        weights: (Q,).
        cell_dofs: The local degrees of freedom of each cell, (cells, d).
        basis_values: A cell's basis functions at its points, (points, d).
        basis_slopes: Their derivatives on the unit cell, (tdim, points, d).
    """

    def __init__(self, V: fem.FunctionSpace, unit_rule: tuple[Array, Array] | None = None) -> None:
        self.V, mesh = V, V.mesh
        self._points, weights = unit_rule or gauss_rule(mesh, 2 * V.ufl_element().degree)
        self.cell_dofs = V.dofmap.list[owned_cells(mesh)]
        table = V.element.basix_element.tabulate(1, self._points)[..., 0]
        self.basis_values, self.basis_slopes = table[0], table[1:]
        x = np.empty((len(self.cell_dofs), len(weights), 3))
        volumes = np.empty(x.shape[:2])
        for cells, x[cells], jacobians in cell_maps(mesh, self._points):
            volumes[cells] = np.linalg.norm(oriented_volumes(jacobians), axis=-1)
        self.x = np.ascontiguousarray(x.reshape(-1, 3).T)
        self.weights = (volumes * weights).ravel()

    def values(self, columns: Array) -> Array:
        """The functions with these columns of degrees of freedom at the points, (Q, columns)."""
        result = np.empty((len(self.cell_dofs), len(self._points), columns.shape[1]))
        for cells in slices(len(self.cell_dofs), 256):
            np.matmul(self.basis_values, columns[self.cell_dofs[cells]], out=result[cells])
        return result.reshape(-1, columns.shape[1])

    def gradients(self, columns: Array) -> Array:
        """Their gradients, (gdim, Q, columns)."""
        gdim = self.V.mesh.geometry.dim
        result = np.empty((gdim, len(self.cell_dofs), len(self._points), columns.shape[1]))
        for cells, slopes in self._slopes():
            result[:, cells] = slopes @ columns[self.cell_dofs[cells]]
        return result.reshape(gdim, -1, columns.shape[1])

    def basis_gradients(self) -> Array:
        """Those of each cell's basis functions, (gdim, cells, points, d)."""
        result = np.empty((self.V.mesh.geometry.dim, len(self.cell_dofs), *self.basis_values.shape))
        for cells, slopes in self._slopes():
            result[:, cells] = slopes
        return result

    def loads(self, values: Array) -> Array:
        """The integrals of columns of point values against each owned basis function of V."""
        sums = np.empty((self._gather.shape[0], values.shape[1]))
        for some in slices(values.shape[1], _BLOCK // max(len(values), 1)):
            weighted = np.multiply(values[:, some].T, self.weights, order="C")
            in_cells = weighted.reshape(-1, len(self._points)) @ self.basis_values
            sums[:, some] = self.cell_sums(in_cells.reshape(len(weighted), self.cell_dofs.size)).T
        return owned_sums(self.V, sums)

    def cell_sums(self, in_cells: Array) -> Array:
        """From entries (k, cells d) of each cell to their sums (k, local degrees of freedom)."""
        return (self._gather @ in_cells.T).T

    @cached_property
    def inverse_jacobians(self) -> Array:
        """(gdim, tdim, Q), which take derivatives on the unit cell to gradients."""
        mesh = self.V.mesh
        shape = mesh.geometry.dim, mesh.topology.dim
        result = np.empty((*shape, len(self.cell_dofs), len(self._points)))
        for cells, _, jacobians in cell_maps(mesh, self._points):
            inverses = jacobians @ np.linalg.inv(jacobians.mT @ jacobians)
            result[:, :, cells] = inverses.transpose(2, 3, 0, 1)
        return result.reshape(*shape, -1)

    @cached_property
    def scatter(self) -> Array:
        """That of any `Rule` of these points. Collective."""
        return scatter_of(self.x, self.weights, self.V.mesh.comm)

    @cached_property
    def _gather(self) -> sparse.csc_array:
        """Sums the entries of each cell into the local degrees of freedom."""
        index_map, size = self.V.dofmap.index_map, self.cell_dofs.size
        shape = index_map.size_local + index_map.num_ghosts, size
        return sparse.csc_array((np.ones(size), self.cell_dofs.ravel(), np.arange(size + 1)), shape)

    def coefficient(self, name: str, expression: Expr) -> Array:
        """An expression at the points, (..., Q)."""
        mesh = self.V.mesh
        values = values_in_cells(mesh, expression, self._points)
        if anywhere(mesh.comm, not np.isfinite(values).all()):
            raise NonFiniteError(f"{label(name)} is NaN or infinite somewhere in the domain.")
        return np.moveaxis(values.reshape(-1, *expression.ufl_shape), 0, -1).copy()

    def flux_loads(self, fluxes: Array) -> Array:
        """As `loads`, for vectors (gdim, Q, count) against the basis functions' gradients."""
        count = fluxes.shape[2]
        weighted = (self.weights[:, None] * fluxes).reshape(
            len(fluxes), -1, len(self._points), count
        )
        in_cells = np.empty((*self.cell_dofs.shape, count))
        for cells, slopes in self._slopes():
            in_cells[cells] = (slopes.mT @ weighted[:, cells]).sum(axis=0)
        return owned_sums(self.V, self._gather @ in_cells.reshape(-1, count))

    def _slopes(self) -> Iterator[tuple[slice, Array]]:
        """Some cells, and their basis functions' gradients (gdim, cells, points, functions)."""
        each = len(self._points)
        inverses = self.inverse_jacobians.reshape(*self.inverse_jacobians.shape[:2], -1, each)
        for cells in slices(len(self.cell_dofs), _BLOCK // self.basis_values.size):
            yield cells, np.einsum("atcp,tpd->acpd", inverses[:, :, cells], self.basis_slopes)

    def rule(self, modes: Array, coefficients: Mapping[str, Expr], gradients: bool = False) -> Rule:
        """The rule for integrands of these modes and coefficients."""
        mesh = self.V.mesh
        size = 8 * len(self.weights) * modes.shape[1] * (1 + gradients * mesh.geometry.dim)
        require_memory(
            mesh.comm, {"Lower n, or use a coarser mesh or more nodes": size + modes.nbytes}
        )
        values = self.values(modes)
        slopes = self.gradients(modes) if gradients else np.empty((0, *values.shape))
        return Rule(self.weights, values, slopes, self._data(coefficients), mesh.comm)

    def sparing_rule(self, modes: Array, coefficients: Mapping[str, Expr], gradients: bool) -> Rule:
        """The same with factored tables, unless the plain ones are small. Collective."""
        comm, slopes = self.V.mesh.comm, self.gradient_tables(modes) if gradients else ()
        if comm.allreduce(len(self.weights)) * modes.shape[1] * (1 + len(slopes)) <= _SMALL:
            return self.rule(modes, coefficients, gradients)
        table = FactoredTable(self, modes)
        return FactoredRule(self.weights, table, slopes, self._data(coefficients), comm)

    def gradient_tables(self, columns: Array) -> tuple[FactoredTable, ...]:
        """Those of some functions, for each direction."""
        return tuple(FactoredTable(self, columns, a) for a in range(self.V.mesh.geometry.dim))

    def _data(self, coefficients: Mapping[str, Expr]) -> dict[str, Array]:
        return {"x": self.x} | {name: self.coefficient(name, c) for name, c in coefficients.items()}


def both_rules(V: fem.FunctionSpace) -> tuple[MeshQuadrature, MeshQuadrature]:
    """The points of the full rule, and the cells' centres."""
    return MeshQuadrature(V), MeshQuadrature(V, gauss_rule(V.mesh, 1))


def at_nodes(
    V: fem.FunctionSpace, dofs: Array, modes: Array, coefficients: Mapping[str, Expr]
) -> Rule:
    """A rule of equal weights at some owned degrees of freedom, which have these rows of modes."""
    data = {"x": np.ascontiguousarray(V.tabulate_dof_coordinates()[dofs].T)}
    if coefficients:
        nodes = V.element.basix_element.points
        in_cells = MeshQuadrature(V, (nodes, np.ones(len(nodes))))
        for name, expression in coefficients.items():
            data[name] = _nodal_means(in_cells, in_cells.coefficient(name, expression))[..., dofs]
    return Rule(np.ones(len(dofs)), modes, np.empty((0, *modes.shape)), data, V.mesh.comm)


def _nodal_means(in_cells: MeshQuadrature, values: Array) -> Array:
    """From (..., nodes of each cell) to (..., owned nodes). Where cells agree, it is exact."""
    V, shape = in_cells.V, values.shape[:-1]
    dofs, owned = V.dofmap.list[owned_cells(V.mesh)].ravel(), V.dofmap.index_map.size_local
    columns = values.reshape(math.prod(shape), len(dofs)).T
    some = with_ghosts(V, dofs, columns)
    sums = in_cells.loads(np.c_[np.ones(len(dofs)), columns - some[dofs]])
    return (some[:owned] + sums[:, 1:] / sums[:, :1]).T.reshape(*shape, owned)
