"""Converts a file's cells to the one kind of complete Lagrange cell that a DOLFINx mesh has."""

from dataclasses import replace
from functools import cache
from itertools import combinations, product

import basix
import dolfinx
import numpy as np

from ..support.arrays import Array
from ..support.errors import MeshError
from .serial import CORNERS, Block, SerialMesh

# Nodes of a cell that has none inside its faces, by order.
_SERENDIPITY = {
    "triangle": {9: 3},
    "quadrilateral": {8: 2, 12: 3},
    "tetrahedron": {16: 3},
    "hexahedron": {20: 2, 32: 3},
}
# The two halves of the unit square, as an origin and the images of the unit vectors.
_HALVES = (([0, 0], [[1, 0], [1, 1]]), ([0, 0], [[1, 1], [0, 1]]))
_SINGULAR = 1e10  # Nodes with this condition number belong to a cell of another order.
_SAMPLE = 500  # So many cells show the order of the nodes.


@cache
def lagrange_element(shape: str, order: int) -> basix.finite_element.FiniteElement:
    """The element that maps the unit cell to a cell of the mesh."""
    return basix.create_element(
        basix.ElementFamily.P, basix.CellType[shape], order, basix.LagrangeVariant.equispaced
    )


def order_of(shape: str, nodes: int) -> int:
    """The polynomial order of a cell with this many nodes."""
    orders = {lagrange_element(shape, p).dim: p for p in range(1, 5)} | _SERENDIPITY.get(shape, {})
    if nodes not in orders:
        raise MeshError(f"it has {shape} cells of {nodes} nodes; save it with order 1, 2 or 3")
    return orders[nodes]


def unify_cells(mesh: SerialMesh) -> SerialMesh:
    """The mesh with its cells in one first block, in DOLFINx's node order.

    Missing nodes are added and quadrilaterals among triangles are halved. Each cell gets its own
    copy of a node that is added, for `renumber` to join with its neighbours'.
    """
    dim = mesh.dim
    blocks = [part for b in mesh.blocks if b.dim == dim for part in _without_collapsed(b)]
    shapes = {block.shape for block in blocks}
    if dim == 3 and shapes not in ({"tetrahedron"}, {"hexahedron"}):
        raise MeshError(
            f"its cells ({', '.join(sorted(shapes))}) are not supported: in 3-D they must be all"
            " tetrahedra or all hexahedra. Mesh it with tetrahedra, or apply ParaView's filter"
            " Tetrahedralize"
        )
    shape = "triangle" if len(shapes) > 1 else blocks[0].shape
    orders = [order_of(block.shape, block.nodes.shape[1]) for block in blocks]
    target = lagrange_element(shape, max(orders)).points

    points, pieces = [mesh.points], []
    for block, order in zip(blocks, orders, strict=True):
        halves = [origin + target @ axes for origin, axes in _HALVES if block.shape != shape]
        for places in halves or [target]:
            weights = _interpolation(block, order, places)
            nodes = block.nodes[:, weights.argmax(axis=1)]
            added = np.flatnonzero(~np.isclose(weights, weights.round()).all(axis=1))
            if len(added):
                first = sum(map(len, points))
                nodes[:, added] = first + np.arange(len(nodes) * len(added)).reshape(len(nodes), -1)
                points.append((weights[added] @ mesh.points[block.nodes]).reshape(-1, 3))
            pieces.append(Block(shape, target, nodes, block.groups))
    lower = [
        replace(block, reference=None, nodes=block.corners)
        for block in mesh.blocks
        if block.dim < dim and block.shape in CORNERS
    ]
    by_shape = [[b for b in lower if b.shape == kind] for kind in CORNERS]
    joined = [_join(group) for group in [pieces, *by_shape] if group]
    return replace(mesh, points=np.concatenate(points), blocks=joined)


def _without_collapsed(block: Block) -> list[Block]:
    """A straight quadrilateral that repeats a corner stands for a triangle."""
    if block.shape != "quadrilateral" or block.nodes.shape[1] != 4:
        return [block]
    is_new = block.nodes != np.roll(block.nodes, 1, axis=1)
    is_triangle, parts = is_new.sum(axis=1) == 3, []
    for is_chosen, part in [
        (~is_triangle, replace(block, nodes=block.nodes[~is_triangle])),
        (
            is_triangle,
            Block("triangle", None, block.nodes[is_new & is_triangle[:, None]].reshape(-1, 3)),
        ),
    ]:
        row = np.cumsum(is_chosen) - 1
        part.groups = {tag: row[rows[is_chosen[rows]]] for tag, rows in block.groups.items()}
        parts += [part] * bool(is_chosen.any())
    return parts


def _join(blocks: list[Block]) -> Block:
    rows: dict[int, list[Array]] = {}
    start = 0
    for block in blocks:
        for tag, members in block.groups.items():
            rows.setdefault(tag, []).append(start + members)
        start += len(block.nodes)
    nodes = np.concatenate([block.nodes for block in blocks])
    return replace(blocks[0], nodes=nodes, groups={t: np.concatenate(r) for t, r in rows.items()})


def _interpolation(block: Block, order: int, places: Array) -> Array:
    """The matrix that takes a cell's nodes to the images of the given places of the unit cell."""
    element = lagrange_element(block.shape, order)
    size = block.nodes.shape[1]
    reference = block.reference
    if reference is None:  # VTK numbers a serendipity cell as the start of a complete one.
        permutation = dolfinx.cpp.io.perm_vtk(dolfinx.mesh.to_type(block.shape), element.dim)
        reference = element.points[np.argsort(permutation)][:size]

    def polynomials(x: Array) -> Array:
        if size == element.dim:
            return element.tabulate(0, np.ascontiguousarray(x))[0, :, :, 0]
        return _serendipity_polynomials(block.shape, order, x)

    if np.linalg.cond(polynomials(reference)) > _SINGULAR:
        raise MeshError(
            f"it has incomplete {block.shape} cells of {size} nodes; save it with order 3"
        )
    return polynomials(places) @ np.linalg.inv(polynomials(reference))


def _serendipity_polynomials(shape: str, order: int, x: Array) -> Array:
    if shape in ("triangle", "tetrahedron"):
        barycentric = [1 - x.sum(axis=1), *x.T]
        edges = [a * b * (a - b) ** k for a, b in combinations(barycentric, 2) for k in (0, 1)]
        return np.column_stack(barycentric + edges)
    powers = product(range(order + 1), repeat=x.shape[1])
    kept = [p for p in powers if sum(k for k in p if k > 1) <= order]
    return np.column_stack([np.prod(x**p, axis=1) for p in kept])


def observed_reference(block: Block, points: Array) -> Array | None:
    """The places of a block's nodes in the unit cell, for a format whose writers disagree on them.

    The corners are as in VTK. Each other node takes the place that it is nearest to in most cells.
    """
    if block.shape not in CORNERS or block.nodes.shape[1] == CORNERS[block.shape]:
        return None
    block.check(len(points))
    size, x = block.nodes.shape[1], points[block.nodes[:_SAMPLE]]
    places = lagrange_element(block.shape, order_of(block.shape, size)).points
    corners = replace(block, nodes=block.corners)
    straight = _interpolation(corners, 1, places) @ x[:, : CORNERS[block.shape]]
    distances = np.linalg.norm(x[:, :, None] - straight[:, None], axis=-1)
    nearest = np.median(distances, axis=0).argmin(axis=1)
    if len(set(nearest)) < size:
        raise MeshError(f"the order of the nodes of its {block.shape} cells is unclear. Use .msh")
    return places[nearest]
