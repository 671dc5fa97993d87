"""A whole mesh as arrays on one rank, between its file and DOLFINx."""

from dataclasses import dataclass, field

from ..arrays import Array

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


@dataclass
class Block:
    """Cells of one shape and order.

    Attributes:
        shape: A key of `DIMENSIONS`.
        reference: (nodes of a cell, dim), their places in the unit cell. None: as in VTK.
        nodes: (cells, nodes of a cell), corners first.
        groups: The rows that each tag holds. Groups may overlap.
    """

    shape: str
    reference: Array | None
    nodes: Array
    groups: dict[int, Array] = field(default_factory=dict)

    @property
    def dim(self) -> int:
        """The topological dimension."""
        return DIMENSIONS[self.shape]

    @property
    def corners(self) -> Array:
        """The nodes that are vertices."""
        return self.nodes[:, : CORNERS[self.shape]]


@dataclass
class SerialMesh:
    """Points (count, 3), blocks of any dimension, and each named group's dimension and tag."""

    points: Array
    blocks: list[Block]
    names: dict[str, tuple[int, int]]
