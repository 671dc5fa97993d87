"""Moves functions, coefficients and a basis to a mesh that is nested in their own.

The fine elements hold the coarse ones, so nothing is approximated. All functions are collective.
"""

from dataclasses import replace

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms.analysis import extract_coefficients, extract_type
from ufl.core.expr import Expr
from ufl.geometry import GeometricQuantity

from ..geometry.nesting import Nesting
from ..support.arrays import Array, flatten_rows
from .basis import BasisData
from .materials import cellwise_element, cellwise_function, values_in_cells
from .operator import Operator, with_ghosts
from .subspace import ritz_pairs


def moved_columns(
    nesting: Nesting, V: fem.FunctionSpace, onto: fem.FunctionSpace, columns: Array
) -> Array:
    """Functions (local degrees of freedom with ghosts, k) of V, in a space of no lower degree."""
    nodes, index_map = onto.element.basix_element.points, onto.dofmap.index_map
    values = np.empty((index_map.size_local + index_map.num_ghosts, columns.shape[1]))
    values[onto.dofmap.list] = nesting.values(
        V.element.basix_element, columns[V.dofmap.list], nodes
    )
    # A ghost must have its owner's value to the last bit.
    return with_ghosts(onto, np.arange(index_map.size_local), values[: index_map.size_local])


def moved_expression(nesting: Nesting, expression: Expr) -> Expr:
    """The same formula on the fine mesh. Its functions become cell-wise polynomials there."""
    mesh = nesting.fine
    if mesh is nesting.coarse:
        return expression
    moved = {c: fem.Constant(mesh, c.value) for c in extract_type(expression, ufl.Constant)}
    moved |= {g: type(g)(mesh.ufl_domain()) for g in extract_type(expression, GeometricQuantity)}
    moved |= {f: _moved_function(nesting, f) for f in extract_coefficients(expression)}
    return moved[expression] if expression in moved else ufl.replace(expression, moved)


def _moved_function(nesting: Nesting, function: fem.Function) -> fem.Function:
    degree = function.ufl_element().embedded_superdegree
    element = cellwise_element(nesting.coarse, degree).basix_element
    given = values_in_cells(nesting.coarse, function, element.points)
    columns = flatten_rows(given.reshape(-1, *function.ufl_shape))
    values = nesting.values(
        element, columns.reshape(-1, element.dim, columns.shape[1]), element.points
    )
    return cellwise_function(
        nesting.fine, degree, values.reshape(-1, element.dim, *function.ufl_shape)
    )


def moved_operator(nesting: Nesting, operator: Operator) -> Operator:
    """With the same coefficients, and the same conditions on the children of its facets."""
    if nesting.fine is nesting.coarse:
        return operator
    listed = [operator.dirichlet, *(facets for facets, _ in operator.robin)]
    dirichlet, *facets = nesting.entities(nesting.fine.topology.dim - 1, listed)
    given = operator.diffusion, operator.potential, *(gamma for _, gamma in operator.robin)
    diffusion, potential, *gammas = (moved_expression(nesting, each) for each in given)
    robin = list(zip(facets, gammas, strict=True))
    return Operator(nesting.fine, diffusion, potential, dirichlet, robin)


def moved_basis(nesting: Nesting, basis: BasisData, degree: int) -> BasisData:
    """A basis of the same functions, in fine elements of this degree."""
    V = fem.functionspace(nesting.fine, ("Lagrange", degree))
    operator, data = moved_operator(nesting, basis.operator), nesting.with_groups(basis.mesh_data)
    matrices, columns = operator.assemble(V), moved_columns(nesting, basis.V, V, basis.modes)
    like = replace(basis, mesh_data=data, operator=operator)
    return like.adapted(matrices, *ritz_pairs(matrices, columns[matrices.free]))
