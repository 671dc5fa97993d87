"""A whole mesh as arrays on one rank, between its file and DOLFINx."""

from dataclasses import dataclass, field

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

    def check(self, points: int) -> None:
        """Raise unless these are cells of a known shape on so many points."""
        if self.shape not in DIMENSIONS:
            raise MeshError(f"it has cells of the unsupported type {self.shape!r}")
        if self.nodes.size and not 0 <= self.nodes.min() <= self.nodes.max() < points:
            raise MeshError("it is corrupt: an element refers to a node that does not exist")


@dataclass
class SerialMesh:
    """Points (count, 3), blocks, each named group's dimension and tag, and warnings."""

    points: Array
    blocks: list[Block]
    names: dict[str, tuple[int, int]]
    notes: list[str] = field(default_factory=list)
