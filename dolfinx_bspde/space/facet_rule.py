"""A quadrature rule on some facets of the boundary."""

from collections.abc import Mapping

import basix
import numpy as np
from dolfinx import fem
from scipy import sparse
from ufl.core.expr import Expr

from ..geometry.facets import cell_facets
from ..support.arrays import Array
from .materials import values_in_cells
from .operator import owned_sums
from .rule import Rule


class FacetQuadrature:
    """Gauss points on local facets that each belong to one cell, with the ranks that own it."""

    def __init__(self, V: fem.FunctionSpace, facets: Array) -> None:
        self._V, mesh = V, V.mesh
        cell, dim, degree = mesh.basix_cell(), mesh.topology.dim, V.ufl_element().degree
        geometry = mesh.ufl_domain().ufl_coordinate_element().basix_element
        is_chosen, size = np.isin(cell_facets(mesh), facets), len(V.tabulate_dof_coordinates())
        self._sides: list[tuple[Array, Array]] = []
        x, weights, values = [], [], []
        for side, corners in enumerate(basix.topology(cell)[dim - 1]):
            unit, unit_weights = np.zeros((1, 0)), np.ones(1)
            if dim > 1:
                kind = basix.cell.subentity_types(cell)[dim - 1][side]
                unit, unit_weights = basix.make_quadrature(
                    kind, 2 * degree, basix.QuadratureType.gauss_jacobi
                )
            first, *others = basix.geometry(cell)[corners[:dim]]
            tangents = np.reshape(others, (dim - 1, dim)) - first
            points, cells = (
                first + unit @ tangents,
                np.flatnonzero(is_chosen[:, side]).astype(np.int32),
            )
            table, nodes = (
                geometry.tabulate(1, points)[..., 0],
                mesh.geometry.x[mesh.geometry.dofmaps[0][cells]],
            )
            along = np.einsum("ta,apn,cnx->cptx", tangents, table[1:], nodes - nodes[:, :1])
            x.append((table[0] @ nodes).reshape(-1, 3))
            weights.append((unit_weights * np.sqrt(np.linalg.det(along @ along.mT))).ravel())
            own = V.element.basix_element.tabulate(0, points)[0, :, :, 0]
            dofs, count = V.dofmap.list[cells].repeat(len(points), axis=0), len(cells) * len(points)
            entries = (
                np.tile(own, (len(cells), 1)).ravel(),
                dofs.ravel(),
                own.shape[1] * np.arange(count + 1),
            )
            values.append(sparse.csr_array(entries, (count, size)))
            self._sides.append((points, cells))
        self._x, self._weights = np.concatenate(x).T, np.concatenate(weights)
        self._values = sparse.vstack(values, format="csr")

    def rule(self, modes: Array, coefficients: Mapping[str, Expr]) -> Rule:
        """The rule for integrands of these modes and coefficients. Collective."""
        mesh, data = self._V.mesh, {"x": self._x}
        for name, expression in coefficients.items():
            parts = [
                values_in_cells(mesh, expression, points, cells) for points, cells in self._sides
            ]
            data[name] = np.moveaxis(
                np.concatenate([p.reshape(-1, *expression.ufl_shape) for p in parts]), 0, -1
            )
        values = self._values @ modes
        return Rule(self._weights, values, np.empty((0, *values.shape)), data, mesh.comm)

    def loads(self, values: Array) -> Array:
        """The integrals of columns of values against each owned basis function. Collective."""
        return owned_sums(self._V, self._values.T @ (self._weights[:, None] * values))
