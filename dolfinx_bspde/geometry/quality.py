"""The map from the unit cell to each cell, and the check that none is degenerate or folded."""

from collections.abc import Iterator

import basix
import numpy as np
from dolfinx.mesh import Mesh

from ..support.arrays import Array, slices
from ..support.errors import MeshError
from ..support.parallel import collective
from .elements import lagrange_element
from .facets import cell_facets, sum_on_facets

_DEGENERATE = 1e-11  # A cell with this share of its edges' volume is flat but for rounding.
_SAME_SIDE = 3.99  # The sum of two unit normals has the square 4 only if they are equal.


def cell_maps(mesh: Mesh, points: Array) -> Iterator[tuple[slice, Array, Array]]:
    """Runs of owned cells, with x (cells, points, 3) and Jacobians (cells, points, gdim, tdim)."""
    element = mesh.ufl_domain().ufl_coordinate_element().basix_element
    table = element.tabulate(1, points)[..., 0]
    count = mesh.topology.index_map(mesh.topology.dim).size_local
    for cells in slices(count, 100_000 // len(points)):
        nodes = mesh.geometry.x[mesh.geometry.dofmaps[0][cells]]
        local = (nodes - nodes[:, :1])[..., : mesh.geometry.dim]
        jacobians = np.tensordot(local, table[1:], axes=(1, 2)).transpose(0, 3, 1, 2)
        yield cells, table[0] @ nodes, jacobians


def oriented_volumes(jacobians: Array) -> Array:
    """The determinant (..., 1), or for a curve or surface in space its tangent or normal."""
    gdim, tdim = jacobians.shape[-2:]
    a = jacobians[..., 0]
    if tdim == 1:
        return a
    b = jacobians[..., 1]
    if gdim == 2:
        return a[..., :1] * b[..., 1:] - a[..., 1:] * b[..., :1]
    normal = np.cross(a, b)
    return normal if tdim == 2 else np.sum(normal * jacobians[..., 2], axis=-1, keepdims=True)


def facet_middles(cell: basix.CellType) -> tuple[Array, Array]:
    """The middle of each facet of the unit cell, and the outward normal there."""
    middles = np.array([basix.geometry(cell)[f].mean(axis=0) for f in basix.topology(cell)[-2]])
    is_interval = cell == basix.CellType.interval
    return middles, 2 * middles - 1 if is_interval else basix.cell.facet_outward_normals(cell)


def check_cells(mesh: Mesh) -> None:
    """Raise if a cell has no volume, or is folded over itself. Collective."""
    if mesh.geometry.x.dtype != np.float64:
        raise MeshError("its coordinates are not float64. Create it with dtype=np.float64.")
    cell, order = mesh.basix_cell(), mesh.geometry.cmaps[0].degree
    points = lagrange_element(cell.name, 1).points.mean(axis=0, keepdims=True)
    if order > 1 or not mesh.ufl_cell().is_simplex:
        points = np.r_[points, basix.make_quadrature(cell, 2 * order + 2)[0]]
    with collective(mesh.comm):
        for _, x, jacobians in cell_maps(mesh, points):
            volumes = oriented_volumes(jacobians)
            centre = np.linalg.norm(volumes[:, 0], axis=-1)
            scale = abs(jacobians[:, 0]).max(axis=(1, 2)) ** mesh.topology.dim
            _refuse(
                ~(centre > _DEGENERATE * scale), x, "is degenerate: it has zero area or zero volume"
            )
            turned = (np.einsum("cpk,ck->cp", volumes, volumes[:, 0]) <= 0).any(axis=1)
            _refuse(turned, x, "is folded: its Jacobian changes sign")
    _check_overlap(mesh)


def _check_overlap(mesh: Mesh) -> None:
    """Two cells must lie on opposite sides of the facet they share, whatever their orientation."""
    dim, facets = mesh.topology.dim, cell_facets(mesh)
    middles, outward = facet_middles(mesh.basix_cell())
    normals, places = np.empty((*facets.shape, mesh.geometry.dim)), np.empty((len(facets), 1, 3))
    for cells, x, jacobians in cell_maps(mesh, middles):
        metric = np.einsum("cfgs,cfgt->cfst", jacobians, jacobians) * (1 + 1e-14 * np.eye(dim))
        normals[cells] = (jacobians @ np.linalg.solve(metric, outward[None, :, :, None]))[..., 0]
        places[cells] = x[:, :1]
    normals /= np.linalg.norm(normals, axis=-1, keepdims=True) + 1e-300
    squares = sum(sum_on_facets(mesh, facets, part) ** 2 for part in np.moveaxis(normals, -1, 0))
    is_folded = np.asarray(squares) > _SAME_SIDE
    if mesh.geometry.dim > dim:  # Curves and surfaces may branch.
        is_folded &= sum_on_facets(mesh, facets) == 2
    with collective(mesh.comm):
        _refuse(is_folded[facets].any(axis=1), places, "is folded over its neighbour")


def _refuse(faulty: Array, x: Array, fault: str) -> None:
    if faulty.any():
        place = ", ".join(f"{coordinate:.6g}" for coordinate in x[faulty.argmax(), 0])
        raise MeshError(
            f"the cell at ({place}) {fault}. Mesh that region again; for curved cells, refine it or"
            " set Mesh.HighOrderOptimize = 1 in Gmsh."
        )
