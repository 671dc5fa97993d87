"""Stores a mesh with its operator and modes, cell by cell, so that any partition can read them."""

import json
from itertools import batched
from typing import Any

import basix
import numpy as np
from dolfinx import fem
from dolfinx.io.gmsh import MeshData
from dolfinx.mesh import Mesh
from ufl.core.expr import Expr

from ..geometry.distribute import create_mesh
from ..geometry.facets import cell_facets, sum_on_facets
from ..geometry.nesting import Nesting
from ..geometry.serial import Name
from ..geometry.tags import groups_of, names_of, tagged_mesh
from ..space.basis import BasisData
from ..space.materials import cellwise_function, cellwise_nodes, owned_cells, values_in_cells
from ..space.nested import moved_basis
from ..space.operator import Operator
from ..support.arrays import Array
from ..support.errors import InputError
from ..support.parallel import owned
from .archive import Reader, Writer, pieces, take


def write_space(writer: Writer, data: MeshData, operator: Operator, V: fem.FunctionSpace) -> None:
    """Store the mesh with its groups, the operator, and the numbering of V's unknowns."""
    mesh, cells = data.mesh, owned_cells(data.mesh)
    write_cells(writer, "mesh", mesh)
    for dim in (mesh.topology.dim, mesh.topology.dim - 1):
        writer.attributes(f"mesh/groups/{dim}")
        for tag, entities in groups_of(data, dim).items():
            writer.rows(f"mesh/groups/{dim}/{tag}", _encode(mesh, dim, entities))
    names: dict[str, list[int]] = {}
    for text, dim, tag in names_of(data):
        if dim >= mesh.topology.dim - 1:
            names.setdefault(text, []).extend([dim, tag])
    writer.attributes("mesh", names=json.dumps(names))

    writer.attributes("basis", degree=V.ufl_element().degree)
    writer.rows("basis/dofs", _global(V.dofmap.index_map, V.dofmap.list[cells]))
    writer.attributes("operator/robin")
    write_facets(writer, "operator/dirichlet", mesh, operator.dirichlet)
    coefficients = {"diffusion": operator.diffusion, "potential": operator.potential}
    for k, (facets, coefficient) in enumerate(operator.robin):
        write_facets(writer, f"operator/robin/{k}/facets", mesh, facets)
        coefficients[f"robin/{k}/coefficient"] = coefficient
    for name, expression in coefficients.items():
        write_coefficient(writer, f"operator/{name}", V, expression)


def write_cells(writer: Writer, group: str, mesh: Mesh) -> None:
    """Store a mesh's points and cells."""
    geometry, element = mesh.geometry, mesh.ufl_domain().ufl_coordinate_element().basix_element
    if element.family != basix.ElementFamily.P:
        raise InputError("Only a mesh of Lagrange cells can be saved; read_mesh gives those.")
    writer.attributes(group, cell=mesh.basix_cell().name, variant=element.lagrange_variant.name)
    writer.rows(f"{group}/points", geometry.x[: geometry.index_map().size_local, : geometry.dim])
    cells = geometry.dofmaps[0][owned_cells(mesh)]
    writer.rows(f"{group}/cells", _global(geometry.index_map(), cells))


def read_cells(reader: Reader, group: str, rows: Array | None = None) -> Mesh:
    """What `write_cells` stored. This rank enters these `rows` of cells, or its even share."""
    comm = reader.comm
    with reader.guarded() as file:
        stored, attributes = file[group], file[group].attrs
        rows = np.asarray(owned(comm, len(stored["cells"]))) if rows is None else rows
        share = owned(comm, len(stored["points"]))
        cells, points = take(stored["cells"], rows), stored["points"][share.start : share.stop]
        if cells.size and not 0 <= cells.min() <= cells.max() < len(stored["points"]):
            raise IndexError("a cell refers to a point that does not exist")
        shape, variant = attributes["cell"], basix.LagrangeVariant[attributes["variant"]]
    return create_mesh(comm, shape, cells, points, variant)


def write_coefficient(writer: Writer, name: str, V: fem.FunctionSpace, expression: Expr) -> None:
    """Store an expression as a constant, or in each cell with the degree of V."""
    if isinstance(expression, fem.Constant):
        writer.array(f"{name}/constant", expression.value)
    else:
        points = cellwise_nodes(V.mesh, V.ufl_element().degree)
        writer.rows(f"{name}/cellwise", values_in_cells(V.mesh, expression, points))


def write_facets(writer: Writer, name: str, mesh: Mesh, facets: Array) -> None:
    """Store local facets."""
    writer.rows(name, _encode(mesh, mesh.topology.dim - 1, facets))


class StoredSpace:
    """What `write_space` stored, distributed anew over the reader's ranks."""

    def __init__(self, reader: Reader) -> None:
        self._reader = reader
        with reader.guarded() as file:
            attributes, degree = dict(file["mesh"].attrs), int(file["basis"].attrs["degree"])
            names = [
                Name(text, *pair)
                for text, pairs in json.loads(attributes["names"]).items()
                for pair in batched(pairs, 2)
            ]
            tags = {int(dim): sorted(map(int, group)) for dim, group in file["mesh/groups"].items()}
            robins = len(file["operator/robin"])
        self._mesh = mesh = read_cells(reader, "mesh")
        self._cells = np.asarray(mesh.topology.original_cell_index)
        self.V = fem.functionspace(mesh, ("Lagrange", degree))
        index_map = self.V.dofmap.index_map
        self._dofs = np.empty(index_map.size_local + index_map.num_ghosts, dtype=np.int64)
        with reader.guarded() as file:
            self._dofs[self.V.dofmap.list] = take(file["basis/dofs"], self._cells)

        groups = {
            dim: {tag: self.entities(f"mesh/groups/{dim}/{tag}", dim) for tag in listed}
            for dim, listed in tags.items()
        }
        self.data = tagged_mesh(mesh, groups, names)
        facet_dim = mesh.topology.dim - 1
        self.operator = Operator(
            mesh,
            self.coefficient("operator/diffusion"),
            self.coefficient("operator/potential"),
            self.entities("operator/dirichlet", facet_dim),
            [
                (
                    self.entities(f"operator/robin/{k}/facets", facet_dim),
                    self.coefficient(f"operator/robin/{k}/coefficient"),
                )
                for k in range(robins)
            ],
        )

    def columns(self, name: str) -> Array:
        """Functions on V that were stored by their owned rows, (local dofs, functions)."""
        with self._reader.guarded() as file:
            return take(file[name], self._dofs)

    def entities(self, name: str, dim: int) -> Array:
        """The local cells or facets of a stored set."""
        mesh = self._mesh
        is_cell = dim == mesh.topology.dim
        entities = np.arange(len(self._cells))[:, None] if is_cell else cell_facets(mesh)
        codes = self._cells[: len(entities), None] * entities.shape[1] + np.arange(
            entities.shape[1]
        )
        member = np.zeros(codes.shape, dtype=bool)
        with self._reader.guarded() as file:
            for piece in pieces(file[name]):
                member |= np.isin(codes, file[name][piece])
        found = (
            entities[member] if is_cell else np.flatnonzero(sum_on_facets(mesh, entities[member]))
        )
        return found.astype(np.int32)

    def coefficient(self, name: str) -> Expr:
        """What `write_coefficient` stored."""
        with self._reader.guarded() as file:
            group = file[name]
            is_constant = "constant" in group
            values = group["constant"][()] if is_constant else take(group["cellwise"], self._cells)
        if is_constant:
            return fem.Constant(self._mesh, values)
        return cellwise_function(self._mesh, self.V.ufl_element().degree, values)


def _global(index_map: Any, indices: Array) -> Array:
    return index_map.local_to_global(indices.ravel()).reshape(indices.shape)


def _encode(mesh: Mesh, dim: int, entities: Array) -> Array:
    """Cells by their row in the file, and facets as that row · facets of a cell + local facet."""
    table = owned_cells(mesh)[:, None] if dim == mesh.topology.dim else cell_facets(mesh)
    first = mesh.topology.index_map(mesh.topology.dim).local_range[0]
    return first * table.shape[1] + np.flatnonzero(np.isin(table, entities))


def write_modes(writer: Writer, group: str, basis: BasisData) -> None:
    """Store modes without their mesh, by the cells' indices in the mesh's source."""
    V, cells = basis.V, owned_cells(basis.V.mesh)
    writer.attributes(group, degree=V.ufl_element().degree)
    writer.array(f"{group}/eigenvalues", basis.eigenvalues)
    writer.rows(f"{group}/cells", np.asarray(V.mesh.topology.original_cell_index)[cells])
    writer.rows(f"{group}/dofs", _global(V.dofmap.index_map, V.dofmap.list[cells]))
    writer.rows(f"{group}/modes", basis.modes[: V.dofmap.index_map.size_local])


def read_modes(reader: Reader, group: str, like: BasisData, nesting: Nesting) -> BasisData:
    """What `write_modes` stored, with another basis's operator, on a mesh nested in its own."""
    with reader.guarded() as file:
        degree, eigenvalues = int(file[group].attrs["degree"]), file[group]["eigenvalues"][()]
    if degree != like.V.ufl_element().degree or nesting.fine is not nesting.coarse:
        like = moved_basis(nesting, like.leading(1), degree)
    matrices, V = like.matrices, like.V
    cells, dofs = (
        np.asarray(V.mesh.topology.original_cell_index),
        np.zeros(V.dofmap.list.size, np.int64),
    )
    with reader.guarded() as file:
        stored = file[group]["cells"][()]
        order = np.argsort(stored)
        rows = order[np.searchsorted(stored, cells, sorter=order)]
        dofs[V.dofmap.list] = take(file[group]["dofs"], rows)
        vectors = take(file[group]["modes"], dofs[matrices.free])
    return like.adapted(matrices, eigenvalues, vectors)
