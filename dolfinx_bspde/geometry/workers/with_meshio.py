"""Reads .vtu, .vtk, .inp, Medit .mesh and XDMF files with meshio."""

import contextlib
import io
import re
from pathlib import Path
from typing import Any

import meshio
import numpy as np
from abaqus import read_abaqus
from exchange import Contents, limit_resources, serve

READERS = {
    ".inp": read_abaqus,
    ".mesh": meshio.medit.read,
    ".vtk": meshio.vtk.read,
    ".vtu": meshio.vtu.read,
    ".xdmf": meshio.xdmf.read,
}
SHAPES = {
    "vertex": "point",
    "line": "interval",
    "curve": "interval",
    "quad": "quadrilateral",
    "tetra": "tetrahedron",
    "wedge": "prism",
}
# Cell data that are tags, best first, and integer cell data that are not.
TAG_NAMES = "physical", "medit:ref", "tag", "material", "marker", "region", "subdomain", "entityid"
NOT_TAGS = "geometrical", "vtk", "partition", "globalid"
_MOST_TAGS = 1000  # an array with more values numbers the cells, and marks no groups


def read(path: Path, allowance: int) -> Contents:
    """The mesh in a file whose kind the package has already confirmed."""
    import h5py  # noqa: F401  (meshio imports it late, when the limit would count its libraries)

    limit_resources(allowance)
    with contextlib.redirect_stderr(io.StringIO()) as printed:
        mesh = READERS[path.suffix.lower()](str(path))
    if re.search(r"cannot\s+handle", printed.getvalue()):  # meshio skips them, and only says so
        raise ValueError("it has cells of a type that meshio cannot read")

    contents = Contents(np.pad(mesh.points, ((0, 0), (0, 3 - mesh.points.shape[1]))))
    name = _tag_array(mesh.cell_data)
    groups: list[dict[int, Any]] = [{} for _ in mesh.cells]
    if name is not None:
        for found, tags in zip(groups, mesh.cell_data[name], strict=True):
            found |= {int(t): np.flatnonzero(tags.ravel() == t) for t in np.unique(tags)}
            if name == "gmsh:physical":
                found.pop(0, None)
        for label, value in mesh.field_data.items():
            if np.shape(value) == (2,):
                contents.names[label] = (int(value[1]), int(value[0]))
    else:
        for tag, (label, members) in enumerate(mesh.cell_sets.items(), start=1):
            held = [k for k, rows in enumerate(members) if len(rows)]
            for k in held:
                groups[k][tag] = members[k]
            if held:
                contents.names[label] = (max(mesh.cells[k].dim for k in held), tag)

    for block, found in zip(mesh.cells, groups, strict=True):
        kind = block.type.lower().removeprefix("vtk_lagrange_").rstrip("0123456789")
        contents.add(SHAPES.get(kind, kind), block.data, found)
    for tag, (label, nodes) in enumerate(mesh.point_sets.items(), start=len(mesh.cell_sets) + 1):
        contents.add("point", np.reshape(nodes, (-1, 1)), {tag: np.arange(len(nodes))})
        contents.names.setdefault(label, (0, tag))
    return contents


def _tag_array(cell_data: dict[str, list[Any]]) -> str | None:
    def rank(name: str) -> int:
        return next((k for k, hint in enumerate(TAG_NAMES) if hint in name.lower()), len(TAG_NAMES))

    def holds_tags(name: str) -> bool:
        arrays = cell_data[name]
        whole = all(a.size == len(a) and np.array_equal(a, np.round(a)) for a in arrays)
        typed = all(a.dtype.kind in "iu" for a in arrays) or rank(name) < len(TAG_NAMES)
        if not (whole and typed) or any(hint in name.lower() for hint in NOT_TAGS):
            return False
        return (
            rank(name) < len(TAG_NAMES)
            or len(np.unique(np.concatenate(arrays, None))) <= _MOST_TAGS
        )

    return min(filter(holds_tags, cell_data), key=rank, default=None)


if __name__ == "__main__":
    serve(read)
