"""Repairs what mesh files commonly hold: coincident and unused nodes, and repeated cells."""

from dataclasses import replace

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from ..support.arrays import Array
from .serial import Block, SerialMesh

# Nodes are one if they are closer than these shares of the smallest cell and of the mesh's extent:
# far below any edge, yet above the rounding of coordinates written as text.
_OF_CELL = 1e-6
_OF_EXTENT = 1e-8


def coincident_nodes(mesh: SerialMesh) -> Array:
    """For each node, the first node of a cell that lies at the same place, or else itself."""
    cells = mesh.blocks[0]
    used = _used_nodes(mesh)
    diameters = np.ptp(mesh.points[cells.corners], axis=1).max(axis=1)
    radius = _OF_CELL * diameters[diameters > 0].min(initial=np.inf)
    radius = min(radius, _OF_EXTENT * np.ptp(mesh.points[used], axis=0).max())
    tree = KDTree(mesh.points[used], balanced_tree=False, compact_nodes=False)
    pairs = tree.query_pairs(radius, output_type="ndarray")
    first = np.arange(len(mesh.points))
    if len(pairs):
        graph = coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(len(used), len(used)))
        _, component = connected_components(graph, directed=False)
        first[used] = used[np.unique(component, return_index=True)[1][component]]
    return first


def renumber(mesh: SerialMesh, replacement: Array) -> SerialMesh:
    """Replace nodes, then drop the nodes that no cell uses and the repeats of any element."""
    mesh = replace(mesh, blocks=[replace(b, nodes=replacement[b.nodes]) for b in mesh.blocks])
    used = _used_nodes(mesh)
    number = np.full(len(mesh.points), -1)
    number[used] = np.arange(len(used))
    cells, *lower = mesh.blocks
    vertex = np.full(len(mesh.points), -1)
    vertex[cells.corners] = number[cells.corners]
    blocks = [_distinct(replace(cells, nodes=number[cells.nodes]))]
    blocks += [_distinct(replace(block, nodes=vertex[block.nodes])) for block in lower]
    return SerialMesh(mesh.points[used], [b for b in blocks if len(b.nodes)], mesh.names)


def _used_nodes(mesh: SerialMesh) -> Array:
    return np.flatnonzero(np.bincount(mesh.blocks[0].nodes.ravel()))


def _distinct(block: Block) -> Block:
    """Each element once, in all the groups of its copies; none that has a node of -1."""
    keys = np.sort(block.corners, axis=1)
    order = np.lexsort(keys.T)
    is_first = np.r_[True, (np.diff(keys[order], axis=0) != 0).any(axis=1)]
    original = np.empty(len(keys), dtype=np.int64)
    original[order] = order[is_first][np.cumsum(is_first) - 1]
    kept = (original == np.arange(len(keys))) & (keys[:, 0] >= 0)
    row = np.cumsum(kept) - 1
    groups = {tag: original[rows][kept[original[rows]]] for tag, rows in block.groups.items()}
    groups = {tag: np.unique(row[rows]) for tag, rows in groups.items() if len(rows)}
    return replace(block, nodes=block.nodes[kept], groups=groups)
