"""Turns a mesh on rank 0 into a distributed DOLFINx mesh with its tags."""

import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx.io.gmsh import MeshData
from dolfinx.mesh import GhostMode, Mesh

from ..support.arrays import Array
from ..support.errors import MeshError
from ..support.parallel import Comm, collective
from .elements import order_of
from .serial import Block, SerialMesh
from .tags import Groups, tagged_mesh

_FLAT = 1e-13  # A coordinate that stays below this share of the extent is rounding.


def create_mesh(
    comm: Comm,
    shape: str,
    cells: Array,
    points: Array,
    variant: basix.LagrangeVariant = basix.LagrangeVariant.equispaced,
) -> Mesh:
    """A ghosted mesh from each rank's rows of cells, in DOLFINx's node order, and of points."""
    order = order_of(shape, cells.shape[1])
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
        extent = np.ptp(serial.points, axis=0).max()
        used_axes = np.flatnonzero(abs(serial.points).max(axis=0) > _FLAT * extent)
        points = serial.points[:, : max(serial.blocks[0].dim, used_axes[-1] + 1)]
        blocks = [serial.blocks[0], *(block for block in serial.blocks if block.groups)]
        outline = points[:0], [Block(b.shape, None, b.nodes[:0]) for b in blocks], serial.names
    no_points, no_blocks, names = comm.bcast(outline)
    if serial is None:
        points, blocks = no_points, no_blocks
    mesh = create_mesh(comm, blocks[0].shape, blocks[0].nodes, points)
    groups = {block.dim: distribute_groups(mesh, block) for block in blocks[1:]}
    return tagged_mesh(mesh, groups, names)


def distribute_groups(mesh: Mesh, block: Block) -> Groups:
    """The groups that the ranks' blocks hold, in the mesh's local numbering. Collective.

    Each element travels once, labelled with the combination of groups that holds it.
    """
    labels = np.zeros(len(block.nodes), dtype=np.int32)
    own: list[tuple[int, ...]] = [()]
    for tag, rows in block.groups.items():
        present, which = np.unique(labels[rows], return_inverse=True)
        labels[rows] = len(own) + which
        own += [(*own[label], tag) for label in present]
    combinations = sorted(set().union(*mesh.comm.allgather(own)))
    number = {combination: k for k, combination in enumerate(combinations)}
    dim, corners = block.dim, block.corners[labels > 0]
    labels = np.array([number[combination] for combination in own], np.int32)[labels[labels > 0]]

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
