"""Repairs what mesh files commonly hold: coincident and unused nodes, repeats and strays."""

from dataclasses import replace

import basix
import numpy as np

from ..support.arrays import Array
from ..support.errors import MeshError
from .elements import unify_cells
from .nodes import merge_vertices, renumber
from .serial import Block, SerialMesh, row_keys

_STRAY_NODES = 20  # There are fewer construction points, such as the centres of arcs.
_STRAY_SHARE = 0.05  # They are also a smaller share of all nodes.


def repair(mesh: SerialMesh, merge_nodes: bool | None) -> SerialMesh:
    """The mesh with its cells in a first block, and with a note of each repair that matters."""
    if not mesh.dim:
        raise MeshError("it holds no cells. Mesh the geometry before saving it")
    if not np.isfinite(mesh.points).all():
        raise MeshError("some of its coordinates are NaN or infinite")
    given = len(mesh.points)
    mesh = merge_vertices(unify_cells(mesh), merge_nodes)
    cells, *lower = mesh.blocks
    corners = np.sort(cells.corners, axis=1)
    if (collapsed := (np.diff(corners, axis=1) == 0).any(axis=1)).any():
        place = mesh.points[corners[collapsed.argmax(), 0]].tolist()
        raise MeshError(f"the cell at {place} is degenerate: two of its corners coincide")
    notes, on_cells = list(mesh.notes), [_on_cells(block, cells) for block in lower]
    for block, is_kept in zip(lower, on_cells, strict=True):
        notes += _lost_groups(mesh, block, is_kept)
    blocks = [_distinct(cells, np.True_), *map(_distinct, lower, on_cells)]
    return renumber(replace(mesh, blocks=[b for b in blocks if len(b.nodes)], notes=notes), given)


def unused_nodes(mesh: SerialMesh) -> list[str]:
    """A note if so many of a file's nodes are in no cell that it may lack a part."""
    is_used = np.zeros(len(mesh.points), dtype=bool)
    for block in mesh.blocks:
        is_used[block.nodes] |= block.dim == mesh.dim
    if np.count_nonzero(~is_used) <= max(_STRAY_NODES, _STRAY_SHARE * len(is_used)):
        return []
    return [f"{(~is_used).sum()} of its {len(is_used)} nodes belong to no cell. Is a part missing?"]


def _on_cells(block: Block, cells: Block) -> Array:
    """Which elements of a lower dimension are a vertex, an edge or a face of some cell."""
    size, kind = block.nodes.shape[1], basix.CellType[cells.shape]
    entities = [corners for corners in basix.topology(kind)[block.dim] if len(corners) == size]
    near = cells.corners[np.isin(cells.corners, block.nodes).sum(axis=1) >= size]
    parts = near[:, np.array(entities, dtype=int)].reshape(-1, size)
    return np.isin(row_keys(block.nodes), row_keys(parts))


def _lost_groups(mesh: SerialMesh, block: Block, is_kept: Array) -> list[str]:
    """A set of nodes may hold some that are no vertices, and loses nothing by that."""
    names = {name.tag: repr(name.text) for name in mesh.names if name.dim == block.dim}
    notes = []
    for tag, rows in block.groups.items():
        lost = np.count_nonzero(~is_kept[rows])
        if lost and (block.dim or not np.isin(block.nodes[rows], mesh.blocks[0].nodes).any()):
            notes.append(
                f"the group {names.get(tag, tag)} of dimension {block.dim}"
                f" {'is empty' if lost == len(rows) else 'is incomplete'}: {lost} of its"
                f" {len(rows)} elements are no part of any cell. Embed them in the mesh; in Gmsh,"
                " with BooleanFragments."
            )
    return notes


def _distinct(block: Block, is_kept: Array | np.bool_) -> Block:
    """Each element that is kept once, in all the groups of its copies."""
    keys = np.sort(block.corners, axis=1)
    order = np.lexsort(keys.T)
    is_first = np.r_[True, (np.diff(keys[order], axis=0) != 0).any(axis=1)]
    original = np.empty(len(keys), dtype=np.int64)
    original[order] = order[is_first][np.cumsum(is_first) - 1]
    kept = (original == np.arange(len(keys))) & is_kept
    row = np.cumsum(kept) - 1
    groups = {tag: original[rows][kept[original[rows]]] for tag, rows in block.groups.items()}
    groups = {tag: np.unique(row[rows]) for tag, rows in groups.items() if len(rows)}
    return replace(block, nodes=block.nodes[kept], groups=groups)
