"""Abaqus's types of elements, and the labels of their sides."""

import re
from dataclasses import dataclass

import numpy as np

from ...support.arrays import Array
from ...support.errors import MeshError
from ..serial import CORNERS, Block
from .abaqus_cards import Card

_SOLIDS = {4: "tetrahedron", 10: "tetrahedron", 8: "hexahedron", 20: "hexahedron"}
_SOLIDS |= {27: "hexahedron", 5: "pyramid", 6: "prism", 15: "prism"}
_PLANES = {3: "triangle", 6: "triangle", 4: "quadrilateral", 8: "quadrilateral", 9: "quadrilateral"}
_LINES = {2: "interval", 3: "interval"}
_SHELLS = r"M3D|R3D|SFM3D|DS|STRI|S"
# A type's name holds its number of nodes.
_FAMILIES = [
    (r"(?:(?:DCC|[DAEQ]C|EMC|[CFQ])3D|SC|CSS|HEX|TETRA)(\d+)", _SOLIDS),
    (rf"(?:CPS|CPEG?|(?:DC|[DA])?CAX|CGAX|(?:DCC|[DA]C|EMC)2D|QUAD|TRI|{_SHELLS})(\d)", _PLANES),
    (r"(?:T[23]D|(?:DCC|[DA]C)1D|R2D|RB[23]D|RAX)(\d)", _LINES),
]
_BEAM = r"(?:(?:B|PIPE|ELBOW|FRAME)[23]|D?SAX|MG?AX)([123D])"
# Springs, masses, couplings and the like are no part of a domain.
_AUXILIARY = r"MASS|ROTARYI|HEATCAP|SPRING|DASHPOT|D?GAP|CONN|JOINT|DCOUP|ITS|ITT|D$"
# The corners of the sides S1, S2, ..., counted from 1 as in Abaqus's manual.
_SIDES = {
    "interval": ["1", "2"],
    "triangle": ["12", "23", "31"],
    "quadrilateral": ["12", "23", "34", "41"],
    "tetrahedron": ["123", "142", "243", "341"],
    "hexahedron": ["1234", "5876", "1562", "2673", "3784", "4851"],
}
_SIDE_SHAPES = {1: "point", 2: "interval", 3: "triangle", 4: "quadrilateral"}


@dataclass
class Elements:
    """The elements of one *ELEMENT card, and the numbers that the file gives them."""

    block: Block
    numbers: Array
    is_shell: bool

    def sides(self, rows: Array, label: str) -> Block | None:
        """The sides of some rows that a line of *SURFACE labels; with EDGE or none, all."""
        shape, corners = self.block.shape, self.block.nodes[rows, : CORNERS.get(self.block.shape)]
        sides = [[int(k) - 1 for k in side] for side in _SIDES.get(shape, [])]
        numbered = re.fullmatch(r"(S|E|END)(\d)", label)
        # CalculiX counts a shell's two faces before its edges.
        k = int(numbered[2]) - 1 - 2 * (self.is_shell and numbered[1] == "S") if numbered else -1
        if numbered and 0 <= k < len(sides):
            sides = [sides[k]]
        elif (self.is_shell and label != "EDGE") or label in ("SPOS", "SNEG", "SP", "SN"):
            return Block(shape, None, corners)
        elif label not in ("", "EDGE") or not sides:
            return None
        size = len(sides[0])
        return Block(_SIDE_SHAPES[size], None, corners[:, sides].reshape(-1, size))


def read_elements(card: Card) -> Elements | None:
    """With the nodes' numbers as in the file, corners first. None for an auxiliary type."""
    name = card.options.get("TYPE", "").upper().replace(" ", "")
    if re.match(_AUXILIARY, name):
        return None
    shape, size = _kind(name)
    records: list[list[str]] = []
    for row in card.rows():  # An element may take several lines, and end in further fields.
        if records and len(records[-1]) <= size:
            records[-1] += row
        else:
            records.append(row)
    if records and len(records[-1]) <= size:
        raise MeshError(f"it is truncated: its last {name} element has too few nodes")
    try:
        table = np.array([record[: size + 1] for record in records], np.int64).reshape(-1, size + 1)
    except ValueError as error:
        raise card.refusal(str(error)) from error
    nodes = table[:, [1, 3, 2]] if (shape, size) == ("interval", 3) else table[:, 1:]
    is_shell = re.match(rf"(?:{_SHELLS})\d", name) is not None
    return Elements(Block(shape, None, nodes), table[:, 0], is_shell)


def _kind(name: str) -> tuple[str, int]:
    for pattern, shapes in _FAMILIES:
        if (match := re.match(pattern, f"{name}4" if name == "QUAD" else name)) and (
            int(match[1]) in shapes
        ):
            return shapes[int(match[1])], int(match[1])
    if match := re.match(_BEAM, name):
        return "interval", 3 if match[1] == "2" else 2
    raise MeshError(
        f"it has elements of the type {name}, which is not read. Export the mesh with continuum"
        " elements, such as C3D10, C3D8 or CPS4"
    )
