"""Decides which of a file's nodes are one: vertices by their place, the others by the vertices."""

from dataclasses import replace

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from ..support.arrays import Array
from ..support.errors import MeshError
from .elements import lagrange_element, order_of
from .serial import SerialMesh

# Vertices are one if they are closer than these shares of the smallest cell and of the mesh's
# extent: far below any edge, yet above the rounding of coordinates written as text.
_OF_CELL = 1e-6
_OF_EXTENT = 1e-8
_SINGLE_PRECISION = 1e-2  # Copies of a node in two files may lie this share of a cell apart.


def merge_vertices(mesh: SerialMesh, merge: bool | None) -> SerialMesh:
    """Join coincident vertices, and attach elements that have their own copies of vertices.

    Args:
        mesh: With its cells in the first block.
        merge: None leaves the choice to `mesh.has_cracks`.
    """
    corners, count = mesh.blocks[0].corners, len(mesh.points)
    vertices = np.flatnonzero(np.bincount(corners.ravel()))
    diameters = np.ptp(mesh.points[corners], axis=1).max(axis=1)
    smallest = diameters[diameters > 0].min(initial=np.inf)
    radius = min(_OF_CELL * smallest, _OF_EXTENT * np.ptp(mesh.points[vertices], axis=0).max())
    tree = KDTree(mesh.points[vertices], balanced_tree=False, compact_nodes=False)
    pairs = vertices[tree.query_pairs(radius, output_type="ndarray")]
    is_merged = np.full(len(pairs), merge is None or bool(merge))
    if merge is None and mesh.has_cracks and len(pairs):
        links = np.c_[np.repeat(corners[:, 0], corners.shape[1]), corners.ravel()]
        is_merged = np.not_equal(*_first_linked(links, count)[pairs].T)
    first = _first_linked(pairs[is_merged], count)
    outcomes = {
        "merged; pass merge_nodes=False if they mark a crack": pairs[is_merged],
        "kept apart, as a crack; merge_nodes=True closes it": pairs[~is_merged],
    }
    notes = [
        f"{repeats} duplicate nodes coincide with others, and were {outcome}."
        for outcome, chosen in outcomes.items()
        if (repeats := len(np.unique(chosen.max(axis=1))))
    ]
    lower = np.concatenate([vertices[:0], *(block.nodes.ravel() for block in mesh.blocks[1:])])
    copies = np.setdiff1d(lower, mesh.blocks[0].nodes)
    distances, nearest = tree.query(mesh.points[copies])
    is_close = distances < _SINGLE_PRECISION * smallest
    first[copies[is_close]] = first[vertices[nearest[is_close]]]
    blocks = [replace(block, nodes=first[block.nodes]) for block in mesh.blocks]
    return replace(mesh, blocks=blocks, notes=mesh.notes + notes, has_cracks=not is_merged.all())


def _first_linked(links: Array, count: int) -> Array:
    """For each node, the lowest that the pairs connect it to."""
    graph = coo_array((np.ones(len(links), dtype=bool), tuple(links.T)), shape=(count, count))
    _, component = connected_components(graph, directed=False)
    return np.unique(component, return_index=True)[1][component]


def renumber(mesh: SerialMesh, given: int) -> SerialMesh:
    """Drop unused nodes, and give cells that share an edge or a face the same nodes on it.

    DOLFINx corrupts its memory if they differ. A node is known by its weights of the vertices,
    which are hashed into one number. The first `given` nodes are the file's, and are preferred.
    """
    cells, *lower = mesh.blocks
    order = order_of(cells.shape, cells.nodes.shape[1])
    if order == 1:
        source = np.flatnonzero(np.bincount(cells.nodes.ravel()))
        nodes = np.searchsorted(source, cells.nodes)
    else:
        places = lagrange_element(cells.shape, order).points
        weights = lagrange_element(cells.shape, 1).tabulate(0, places)[0, :, :, 0]
        hashes = np.random.default_rng(0).integers(2**64, size=len(mesh.points), dtype=np.uint64)
        keys = hashes[cells.corners] @ np.rint(order**cells.dim * weights.T).astype(np.uint64)
        distinct, which = np.unique(keys, return_inverse=True)
        source = np.full(len(distinct), len(mesh.points))
        np.minimum.at(source, which, cells.nodes)
        _check_shared(mesh, np.where(cells.nodes < given, source[which], cells.nodes))
        ascending = np.argsort(source, kind="stable")
        source, nodes = source[ascending], np.argsort(ascending)[which]
    number = np.full(len(mesh.points), -1)
    number[cells.corners] = replace(cells, nodes=nodes).corners
    blocks = [replace(cells, nodes=nodes), *(replace(b, nodes=number[b.nodes]) for b in lower)]
    return replace(mesh, points=mesh.points[source], blocks=blocks)


def _check_shared(mesh: SerialMesh, chosen: Array) -> None:
    cells = mesh.blocks[0]
    rows, columns = np.nonzero(chosen != cells.nodes)
    x, other = mesh.points[cells.nodes[rows, columns]], mesh.points[chosen[rows, columns]]
    sizes = np.ptp(mesh.points[cells.corners[rows]], axis=1).max(axis=1)
    if (is_apart := abs(x - other).max(axis=1) > _SINGLE_PRECISION * sizes).any():
        raise MeshError(
            f"two cells share their corners near {x[is_apart.argmax()].tolist()}, but not the"
            " curve between them. Refine the mesh there"
        )
