"""Writes a series in VTK's compressed XML formats.

DOLFINx's writer cuts names at a dot, and needs a `Function` with two communicators for each field.
"""

import zlib
from base64 import b64encode
from collections.abc import Iterable, Mapping
from pathlib import Path
from xml.etree.ElementTree import Element, ElementTree, SubElement

import numpy as np
from dolfinx import fem
from dolfinx.plot import vtk_mesh

from ..support.arrays import Array
from ..support.parallel import collective
from .frames import Frames

_VERSION = "2.2"  # With a lower version, VTK reorders the nodes of hexahedra.
_TYPES = {"float64": "Float64", "int32": "Int32", "uint8": "UInt8"}


def write_pvd(path: Path, draft: Path, V: fem.FunctionSpace, frames: Frames) -> None:
    """Write the files of `path` into the folder `draft`. Collective."""
    comm, grid = V.mesh.comm, _grid(V)
    series, collection = _document("Collection")
    ranks = np.flatnonzero(comm.allgather(grid is not None))
    for j, (t, fields) in enumerate(frames):
        pieces, whole = (
            {k: f"{path.stem}_p{k}_{j:06d}.vtu" for k in ranks},
            f"{path.stem}_{j:06d}.pvtu",
        )
        SubElement(collection, "DataSet", timestep=repr(float(t)), part="0", file=whole)
        with collective(comm):
            if grid is not None:
                _save(_piece(grid, fields), draft / pieces[comm.rank])
            if comm.rank == 0:
                _save(_index(pieces.values(), fields), draft / whole)
    with collective(comm):
        if comm.rank == 0:
            _save(series, draft / path.name)


def _grid(V: fem.FunctionSpace) -> Element | None:
    """The owned cells, if there are any."""
    if not (count := V.mesh.topology.index_map(V.mesh.topology.dim).size_local):
        return None
    topology, types, x = vtk_mesh(V)
    nodes = topology.reshape(count, -1)[:, 1:]
    piece = Element("Piece", NumberOfPoints=str(len(x)), NumberOfCells=str(count))
    _add(SubElement(piece, "Points"), "Points", x).set("NumberOfComponents", "3")
    cells = SubElement(piece, "Cells")
    _add(cells, "connectivity", nodes)
    _add(cells, "offsets", nodes.shape[1] * np.arange(1, count + 1, dtype=np.int32))
    _add(cells, "types", types.astype(np.uint8))
    return piece


def _piece(grid: Element, fields: Mapping[str, Array]) -> Element:
    root, body = _document("UnstructuredGrid")
    piece = SubElement(body, grid.tag, grid.attrib)
    piece.extend(grid)
    data = SubElement(piece, "PointData", Scalars=next(iter(fields)))
    for name, values in fields.items():
        _add(data, name, np.asarray(values, dtype=np.float64))
    return root


def _index(pieces: Iterable[str], names: Iterable[str]) -> Element:
    root, body = _document("PUnstructuredGrid")
    body.set("GhostLevel", "0")
    SubElement(SubElement(body, "PPoints"), "PDataArray", type="Float64", NumberOfComponents="3")
    data = SubElement(body, "PPointData")
    for name in names:
        SubElement(data, "PDataArray", type="Float64", Name=name)
    for piece in pieces:
        SubElement(body, "Piece", Source=piece)
    return root


def _document(kind: str) -> tuple[Element, Element]:
    root = Element("VTKFile", type=kind, version=_VERSION, byte_order="LittleEndian")
    root.attrib |= {"header_type": "UInt64", "compressor": "vtkZLibDataCompressor"}
    return root, SubElement(root, kind)


def _add(parent: Element, name: str, values: Array) -> Element:
    """An array as one compressed block."""
    raw = values.astype(values.dtype.newbyteorder("<"), copy=False).tobytes()
    packed = zlib.compress(raw, level=1)
    header = np.array([1, len(raw), len(raw), len(packed)], dtype="<u8").tobytes()
    array = SubElement(
        parent, "DataArray", type=_TYPES[values.dtype.name], Name=name, format="binary"
    )
    array.text = (b64encode(header) + b64encode(packed)).decode()
    return array


def _save(root: Element, path: Path) -> None:
    ElementTree(root).write(path, encoding="utf-8", xml_declaration=True)
