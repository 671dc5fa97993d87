"""Reads Nastran's bulk data. Gmsh skips cards that it does not know, which leaves holes."""

import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ...support.errors import MeshError, MissingFileError
from ..serial import SerialMesh
from .numbered import NumberedMesh
from .text import decode

# The cards of each shape, with the numbers of nodes that they can list.
_ELEMENTS = [
    ("CROD CBAR CBEAM CTUBE", "interval", [2]),
    ("CTRIA3 CTRIAR CPLSTN3 CPLSTS3", "triangle", [3]),
    ("CTRIA6 CPLSTN6 CPLSTS6", "triangle", [3, 6]),
    ("CQUAD4 CQUADR CSHEAR CPLSTN4 CPLSTS4", "quadrilateral", [4]),
    ("CQUAD8 CPLSTN8 CPLSTS8", "quadrilateral", [4, 8]),
    ("CQUAD", "quadrilateral", [4, 8, 9]),
    ("CTETRA", "tetrahedron", [4, 10]),
    ("CHEXA", "hexahedron", [8, 20]),
    ("CPENTA", "prism", [6, 15]),
    ("CPYRA CPYRAM", "pyramid", [5, 13]),
]
_KINDS = {name: (shape, sizes) for names, shape, sizes in _ELEMENTS for name in names.split()}
_OTHER_CELLS = r"C(TRI|TRAX|QUAD|TET|HEX|PENT|PYR|PLST)"


def read_nastran(path: Path) -> SerialMesh:
    """The mesh, with the elements' property numbers as tags."""
    mesh, properties = NumberedMesh(), defaultdict(list)
    for name, *fields in _cards(_lines(path, ())):
        try:
            if name in ("GRID", "GRDSET") and int(fields[1] or 0):
                raise MeshError(
                    f"its {name} refers to the coordinate system {fields[1]}. Export the mesh in"
                    " the basic system"
                )
            if name == "GRID":
                mesh.nodes[int(fields[0])] = np.array([_real(field) for field in fields[2:5]])
            elif name in _KINDS:
                _add_element(mesh, fields, *_KINDS[name])
                properties[int(fields[1] or 0)].append(int(fields[0]))
            elif re.match(_OTHER_CELLS, name):
                raise MeshError(f"it has {name} elements, which are not read. Use CTRIA3 or CQUAD4")
        except (ValueError, IndexError) as error:
            if isinstance(error, MeshError):
                raise
            raise MeshError(
                f"its card {name} {fields[0]} is truncated or unclear ({error})"
            ) from None
    if not mesh.nodes:
        raise MeshError("it is not Nastran bulk data: it has no GRID")
    for tag, labels in properties.items():
        mesh.group(tag, "", labels, [])
    return mesh.serial()


def _add_element(mesh: NumberedMesh, fields: list[str], shape: str, sizes: list[int]) -> None:
    nodes = fields[2 : 2 + sizes[-1]]
    while len(nodes) > sizes[0] and nodes[-1] in ("", "0"):
        nodes.pop()
    if len(nodes) not in sizes:
        raise ValueError("it lacks some of its nodes")
    mesh.add(int(fields[0]), shape, [int(node) for node in nodes])


def _real(field: str) -> float:
    """An exponent may go without its letter, as in 1.5-3."""
    return float(re.sub(r"(?<=[\d.])([+-])", r"E\1", field.replace("D", "E")) or 0)


def _lines(path: Path, callers: tuple[Path, ...]) -> Iterator[str]:
    text = re.split(r"(?im)^\s*BEGIN +BULK.*", decode(path.read_bytes()), maxsplit=1)[-1]
    for line in re.split(r"(?im)^ENDDATA", text)[0].split("\n"):
        if included := re.match(r"(?i)INCLUDE\s*'?([^']*)", line):
            other = path.parent / included[1].strip().replace("\\", "/")
            if not other.is_file() or other.resolve() in callers:
                raise MissingFileError(
                    f"The mesh file {path} has an INCLUDE of {other}, which does not exist or"
                    " includes itself. Copy the files together."
                )
            yield from _lines(other, (*callers, other.resolve()))
        elif line := line.partition("$")[0].rstrip():
            yield line.upper().expandtabs(8)


def _cards(lines: Iterator[str]) -> Iterator[list[str]]:
    """A card's name and fields, in free, small or large format, with its continuations."""
    card: list[str] = []
    for line in lines:
        head = line.partition(",")[0][:8].strip()
        count = 4 if "*" in head else 8
        if "," in line:
            fields = line.split(",")[1:]
            mark = r"\s*([+*]|$)" if len(fields) == count + 1 else r"\s*[+*]([A-Z]|\s*$)"
            fields = fields[:-1] if re.match(mark, fields[-1]) else fields
            fields += [""] * (count - len(fields))
        else:
            fields = [line[start : start + 64 // count] for start in range(8, 72, 64 // count)]
        if head[:1].isalpha():
            yield from [card] * bool(card)
            card = [head.rstrip("* ")]
        card += [field.replace(" ", "") for field in fields] * bool(card)
    yield from [card] * bool(card)
