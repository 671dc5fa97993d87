"""Reads Medit's text format, as Gmsh, Mmg, BAMG and FreeFEM write it."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from ...support.arrays import Array
from ...support.errors import MeshError
from ..elements import observed_reference
from ..serial import Block, SerialMesh, groups_by_value
from .text import decode

_SHAPES = {
    "edges": "interval",
    "triangles": "triangle",
    "quadrilaterals": "quadrilateral",
    "quadrangles": "quadrilateral",
    "tetrahedra": "tetrahedron",
    "hexahedra": "hexahedron",
    "hexaedra": "hexahedron",
    "prisms": "prism",
    "pentahedra": "prism",
    "pyramids": "pyramid",
}


def read_medit(path: Path) -> SerialMesh:
    """The mesh, with the references of its elements as tags."""
    text = re.sub(r'#.*|".*"', "", decode(path.read_bytes()))
    _, *parts = re.split(r"(?<!\S)([A-Za-z]{3}\w*)", text)
    sections = [(word.lower(), body) for word, body in zip(parts[::2], parts[1::2], strict=True)]
    if not sections or sections[0][0] != "meshversionformatted":
        raise MeshError(
            "it is not a Medit file. MFEM's own .mesh format is not read; save it as .vtk"
        )
    points, marks, blocks = np.empty((0, 3)), np.empty(0), []
    for word, body in sections:
        if word == "vertices":
            table = _table(word, body)
            x, marks = table[:, :-1], np.r_[marks, table[:, -1]]
            points = np.r_[points, np.pad(x, ((0, 0), (0, 3 - x.shape[1])))]
        elif shape := _SHAPES.get(re.sub(r"[pq]\d$", "", word)):
            table = _table(word, body).astype(np.int64)
            blocks.append(Block(shape, None, table[:, :-1] - 1, groups_by_value(table[:, -1])))
    blocks = [replace(b, reference=observed_reference(b, points)) for b in blocks if len(b.nodes)]
    mesh = SerialMesh(points, blocks)
    if sections[-1][0] != "end" and mesh.dim < np.count_nonzero(
        np.ptp(points, axis=0) if len(points) else 0
    ):
        raise MeshError("it is truncated: it has no End, and no cells that fill its space")
    if mesh.dim == 1:  # The facets of a line are vertices.
        ends = np.flatnonzero(marks)
        blocks.append(Block("point", None, ends[:, None], groups_by_value(marks[ends])))
    return mesh


def _table(word: str, body: str) -> Array:
    """The rows that follow their count."""
    first = re.match(r"\s*(\d+)\s*(.*)", body)
    if first and not int(first[1]):
        return np.empty((0, 3))
    try:
        if first is None:
            raise ValueError("their count is missing")
        numbers = np.array(body.upper().replace("D", "E").split()[1:], dtype=float)
        is_one_line = len(first[2].split()) == len(numbers)
        return numbers.reshape(int(first[1]), -1 if is_one_line else len(first[2].split()))
    except ValueError as error:
        raise MeshError(f"it is truncated or corrupt in its {word} ({error})") from error
