"""A whole mesh as arrays on one rank, between its file and DOLFINx."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ..support.arrays import Array
from ..support.errors import MeshError

DIMENSIONS = {
    "point": 0,
    "interval": 1,
    "triangle": 2,
    "quadrilateral": 2,
    "tetrahedron": 3,
    "hexahedron": 3,
    "prism": 3,
    "pyramid": 3,
}
CORNERS = {
    "point": 1,
    "interval": 2,
    "triangle": 3,
    "quadrilateral": 4,
    "tetrahedron": 4,
    "hexahedron": 8,
}


class Name(NamedTuple):
    """What a file calls a group. One text may name groups of several dimensions."""

    text: str
    dim: int
    tag: int


@dataclass
class Block:
    """Cells of one shape and order.

    Attributes:
        shape: A key of `DIMENSIONS`.
        reference: (nodes of a cell, dim), their places in the unit cell. None: as in VTK.
        nodes: (cells, nodes of a cell), corners first.
        groups: The rows that each tag holds. Groups may overlap.
        arrays: The file's named arrays with a number for each cell, one of which may hold tags.
    """

    shape: str
    reference: Array | None
    nodes: Array
    groups: dict[int, Array] = field(default_factory=dict)
    arrays: dict[str, Array] = field(default_factory=dict)

    @property
    def dim(self) -> int:
        """The topological dimension."""
        return DIMENSIONS[self.shape]

    @property
    def corners(self) -> Array:
        """The nodes that are vertices."""
        return self.nodes[:, : CORNERS[self.shape]]

    def check(self, points: int) -> None:
        """Raise unless these are cells of a known shape on so many points."""
        if self.shape not in DIMENSIONS:
            raise MeshError(f"it has cells of the unsupported type {self.shape!r}")
        if self.nodes.size and not 0 <= self.nodes.min() <= self.nodes.max() < points:
            raise MeshError("it is corrupt: an element refers to a node that does not exist")


@dataclass
class SerialMesh:
    """Points (count, 3), blocks, the names of their groups, and warnings.

    Attributes:
        has_cracks: Whether coincident nodes within one body mark a crack.
    """

    points: Array
    blocks: list[Block]
    names: list[Name] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    has_cracks: bool = False

    @property
    def dim(self) -> int:
        """That of its cells."""
        return max((block.dim for block in self.blocks), default=0)


def join(meshes: list[SerialMesh]) -> SerialMesh:
    """All in one. A mesh with the very points of the first shares them."""
    points, blocks = [meshes[0].points], []
    for mesh in meshes:
        is_shared = np.array_equal(mesh.points, points[0])
        start = 0 if is_shared else sum(map(len, points))
        points += [] if is_shared else [mesh.points]
        for block in mesh.blocks:
            if start:
                block.check(len(mesh.points))
            blocks.append(replace(block, nodes=block.nodes + start))
    names = list(dict.fromkeys(name for mesh in meshes for name in mesh.names))
    notes = [note for mesh in meshes for note in mesh.notes]
    return replace(
        meshes[0], points=np.concatenate(points), blocks=blocks, names=names, notes=notes
    )


def groups_by_value(values: Array) -> dict[int, Array]:
    """The rows of each tag. A value too large for one is how legacy DOLFIN marks no group."""
    order = np.argsort(values, kind="stable")
    tags, starts = np.unique(values[order], return_index=True)
    rows = zip(tags.tolist(), np.split(order, starts[1:]), strict=False)
    return {int(tag): members for tag, members in rows if abs(tag) < 2**31}


def row_keys(nodes: Array) -> Array:
    """One sortable value for each row, the same for all rows that have the same nodes."""
    ordered = np.ascontiguousarray(np.sort(nodes, axis=1), dtype=np.int64)
    return ordered.view(f"V{8 * nodes.shape[1]}").ravel()
