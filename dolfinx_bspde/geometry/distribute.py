"""Turns a mesh on rank 0 into a distributed DOLFINx mesh with its tags."""

import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx.io.gmsh import MeshData, PhysicalGroup
from dolfinx.mesh import GhostMode, Mesh

from ..arrays import Array
from ..errors import MeshError
from ..parallel import Comm, collective
from .elements import order_of
from .serial import Block, SerialMesh
from .tags import Groups, tagged_mesh


def create_mesh(comm: Comm, shape: str, cells: Array, points: Array) -> Mesh:
    """A ghosted mesh from each rank's rows of cells, in DOLFINx's node order, and of points."""
    order, variant = order_of(shape, cells.shape[1]), basix.LagrangeVariant.equispaced
    element = basix.ufl.element("Lagrange", shape, order, variant, shape=(points.shape[1],))
    return dolfinx.mesh.create_mesh(
        comm,
        cells=np.ascontiguousarray(cells, dtype=np.int64),
        e=ufl.Mesh(element),
        x=np.ascontiguousarray(points, dtype=float),
        partitioner=dolfinx.mesh.create_cell_partitioner(GhostMode.shared_facet, 2),
    )


def distribute(comm: Comm, serial: SerialMesh | None) -> MeshData:
    """Distribute rank 0's mesh, whose first block holds the cells."""
    outline = None
    if serial is not None:
        block = serial.blocks[0]
        gdim = max(block.dim, int(np.flatnonzero(serial.points.any(axis=0))[-1]) + 1)
        cells, points = block.nodes, serial.points[:, :gdim]
        tagged = [(k, b.dim) for k, b in enumerate(serial.blocks) if b.groups]
        outline = block.shape, cells[:0], points[:0], tagged, serial.names
    shape, no_cells, no_points, tagged, names = comm.bcast(outline)
    if serial is None:
        cells, points = no_cells, no_points
    mesh = create_mesh(comm, shape, cells, points)
    groups = {
        dim: _distribute_groups(mesh, dim, None if serial is None else serial.blocks[k])
        for k, dim in tagged
    }
    return tagged_mesh(mesh, groups, {name: PhysicalGroup(*g) for name, g in names.items()})


def _distribute_groups(mesh: Mesh, dim: int, block: Block | None) -> Groups:
    """Send each entity once, labelled with the combination of groups that holds it."""
    outline = None
    if block is not None:
        labels = np.zeros(len(block.nodes), dtype=np.int32)
        combinations: list[tuple[int, ...]] = [()]
        for tag, rows in block.groups.items():
            present, which = np.unique(labels[rows], return_inverse=True)
            labels[rows] = len(combinations) + which
            combinations += [(*combinations[label], tag) for label in present]
        corners, labels = block.corners[labels > 0], labels[labels > 0]
        outline = combinations, corners[:0]
    combinations, no_corners = mesh.comm.bcast(outline)
    if block is None:
        corners, labels = no_corners, np.empty(0, dtype=np.int32)

    mesh.topology.create_connectivity(dim, mesh.topology.dim)
    vertices, labels = dolfinx.io.distribute_entity_data(
        mesh, dim, np.ascontiguousarray(corners), labels
    )
    with collective(mesh.comm):
        try:
            found = dolfinx.mesh.meshtags_from_entities(
                mesh, dim, dolfinx.graph.adjacencylist(vertices), labels
            )
        except RuntimeError as error:
            raise MeshError(
                f"a group of dimension {dim} holds elements that are no part of any cell"
            ) from error
    holders: dict[int, list[int]] = {}
    for label, tags in enumerate(combinations):
        for tag in tags:
            holders.setdefault(tag, []).append(label)
    return {tag: found.indices[np.isin(found.values, held)] for tag, held in holders.items()}
