"""The cells of an XDMF topology."""

from collections import defaultdict
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from ...support.arrays import Array
from ...support.errors import MeshError
from ...support.parallel import Comm
from ..serial import Block
from .xdmf_items import WAY_ROUND, read_rows, setting

_FAMILIES = {
    "polyvertex": ("point", 1),
    "polyline": ("interval", 2),
    "edge": ("interval", 2),
    "tri": ("triangle", 3),
    "quad": ("quadrilateral", 4),
    "tet": ("tetrahedron", 4),
    "pyramid": ("pyramid", 5),
    "wedge": ("prism", 6),
    "hex": ("hexahedron", 8),
}
# The codes in a mixed topology. The first three are followed by their number of nodes.
_CODES = {1: "polyvertex", 2: "polyline", 3: "polygon", 4: "tri", 5: "quad", 6: "tet"}
_CODES |= {7: "pyramid", 8: "wedge", 9: "hex", 34: "edge_3", 35: "quad_9", 36: "tri_6"}
_CODES |= {37: "quad_8", 38: "tet_10", 40: "wedge_15", 48: "hex_20", 50: "hex_27"}


def read_cells(path: Path, topology: Element, comm: Comm) -> list[tuple[Block, Array]]:
    """This rank's blocks, each with the rows that it has in the grid's arrays."""
    name, item = setting(topology, "TopologyType", "Type"), topology.find("DataItem")
    first = int(topology.get("BaseOffset", "0"))
    if "Order" in topology.attrib:
        raise MeshError(f"its Topology has an Order of nodes, which is not read. {WAY_ROUND}")
    if name == "mixed":
        return _split(read_rows(path, item, 1, comm).ravel().astype(np.int64), first)
    shape, size = _kind(name, int(topology.get("NodesPerElement", "0")))
    is_flat = item is not None and len(item.get("Dimensions", "").split()) == 1
    nodes = read_rows(path, item, size if is_flat else None, comm).astype(np.int64)
    return [(Block(shape, None, nodes - first), np.arange(len(nodes)))]


def _kind(name: str, size: int = 0) -> tuple[str, int]:
    """The shape and the number of nodes."""
    if name == "polygon" and size in (3, 4):
        name = "tri" if size == 3 else "quad"
    for family, (shape, corners) in _FAMILIES.items():
        if name.startswith(family) and not (family == "polyline" and size > 2):
            return shape, size or int(name.partition("_")[2] or corners)
    raise MeshError(f"it has a Topology of the type {name}, which is not read. {WAY_ROUND}")


def _split(numbers: Array, first: int) -> list[tuple[Block, Array]]:
    kinds: dict[tuple[int, int], tuple[str, int]] = {}
    places = defaultdict(list)
    listed, at, row = [*numbers.tolist(), 0], 0, 0
    while at < len(numbers):
        is_counted = listed[at] <= 3
        key = listed[at], listed[at + 1] * is_counted
        if key not in kinds:
            kinds[key] = _kind(_CODES.get(key[0], str(key[0])), max(key[1], 0))
        places[kinds[key]].append((row, at + 1 + is_counted))
        at, row = at + 1 + is_counted + kinds[key][1], row + 1
    if at > len(numbers):
        raise MeshError("it is truncated or corrupt: its Topology ends inside a cell")
    blocks = []
    for (shape, size), pairs in places.items():
        rows, starts = np.array(pairs).T
        blocks.append(
            (Block(shape, None, numbers[starts[:, None] + np.arange(size)] - first), rows)
        )
    return blocks
