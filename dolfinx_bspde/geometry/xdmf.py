"""Reads XDMF. DOLFINx's own files are read by all ranks, each taking a share of the rows."""

import tempfile
from dataclasses import dataclass
from pathlib import Path
from xml.etree import ElementTree

from mpi4py import MPI

import dolfinx
import numpy as np
from dolfinx.io.gmsh import MeshData

from ..support.arrays import Array
from ..support.errors import MeshError, MissingFileError
from ..support.files import open_hdf5
from ..support.parallel import Comm, anywhere, collective, owned
from .distribute import create_mesh, distribute_groups
from .isolated import run_worker
from .serial import Block, SerialMesh
from .tags import tagged_mesh

_SHAPES = {"polyvertex": "point", "polyline": "interval", "edge": "interval"}
_BEST_COMPRESSION = 1100  # of deflate


@dataclass(frozen=True)
class XdmfFile:
    """An XDMF file's tree, and its grids that have cells: the mesh first, then its tags."""

    path: Path
    root: ElementTree.Element
    grids: list[ElementTree.Element]

    @classmethod
    def open(cls, path: Path) -> "XdmfFile":
        """Parse the XML, and check that the files it refers to exist."""
        try:
            root = ElementTree.parse(path).getroot()
        except ElementTree.ParseError as error:
            raise MeshError(f"it is truncated, or not an XDMF file ({error})") from error
        grids = [grid for grid in root.iter("Grid") if grid.find("Topology") is not None]
        if root.tag != "Xdmf" or not grids or grids[0].find("Geometry") is None:
            raise MeshError("it is not an XDMF mesh: it has no grid with topology and geometry")
        file = cls(path, root, [grids[0], *(g for g in grids[1:] if g.find("Geometry") is None)])
        for item in root.iterfind(".//DataItem[@Format='HDF']"):
            if not (companion := file._locate(item)[0]).is_file():
                raise MissingFileError(
                    f"The mesh file {path} keeps its data in {companion}, which does not exist."
                    " Copy the two files together."
                )
        return file

    @property
    def is_from_dolfinx(self) -> bool:
        """Whether the mesh lies in an HDF5 file as DOLFINx lays it out."""
        return ":/Mesh/" in self.grids[0].findtext("Topology/DataItem", "")

    def read_serial(self) -> SerialMesh:
        """The whole mesh."""
        is_mixed = any(self._shape(grid) == "mixed" for grid in self.grids)
        is_plain = len(list(self.root.iter("Grid"))) == 1 and self.root.get("Version") is not None
        is_binary = self.root.find(".//DataItem[@Format='Binary']") is not None
        if (
            is_mixed
            or is_binary
            or (is_plain and self.root.find(".//Grid/Information") is not None)
        ):
            return self._read_with_meshio()
        points = self._points(MPI.COMM_SELF)
        blocks = [self._block(grid, MPI.COMM_SELF) for grid in self.grids]
        return SerialMesh(np.pad(points, ((0, 0), (0, 3 - points.shape[1]))), blocks, {})

    def read_parallel(self, comm: Comm) -> MeshData | None:
        """The distributed mesh, or None if it has coincident nodes to merge. Collective."""
        with collective(comm):
            points = self._points(comm)
            cells, *tagged = (self._block(grid, comm) for grid in self.grids)
        count = comm.allreduce(len(points))
        with collective(comm):
            for block in (cells, *tagged):
                block.check(count)
        if _has_coincident_points(comm, points):
            return None
        order = dolfinx.cpp.io.perm_vtk(dolfinx.mesh.to_type(cells.shape), cells.nodes.shape[1])
        mesh = create_mesh(comm, cells.shape, cells.nodes[:, order], points)
        # Of several sets of tags of one dimension, the first is taken.
        blocks = {b.dim: b for b in reversed((cells, *tagged)) if anywhere(comm, b.groups)}
        groups = {dim: distribute_groups(mesh, block) for dim, block in blocks.items()}
        return tagged_mesh(mesh, groups, {})

    def _read_with_meshio(self) -> SerialMesh:
        with tempfile.TemporaryDirectory() as folder:
            size, copy = self.path.stat().st_size, Path(folder) / "mesh.xdmf"
            for k, item in enumerate(self.root.iterfind(".//DataItem[@Format='HDF']")):
                companion, name = self._locate(item)
                (Path(folder) / f"{k}.h5").symlink_to(companion.absolute())
                item.text, size = f"{k}.h5:{name}", size + 10 * companion.stat().st_size
            for item in self.root.iterfind(".//DataItem[@Format='Binary']"):
                binary = (self.path.parent / (item.text or "").strip()).absolute()
                item.text, size = str(binary), size + binary.stat().st_size
            ElementTree.ElementTree(self.root).write(copy, encoding="utf-8")
            return run_worker("with_meshio", copy, size)

    def _locate(self, item: ElementTree.Element) -> tuple[Path, str]:
        file, _, name = (item.text or "").strip().rpartition(":")
        return self.path.parent / file.replace("\\", "/"), name

    def _shape(self, grid: ElementTree.Element) -> str:
        topology = grid.findall("Topology")[0]
        name = topology.get("TopologyType", topology.get("Type", "")).lower().split("_")[0]
        return _SHAPES.get(name, name)

    def _points(self, comm: Comm) -> Array:
        points = self._rows(self.grids[0].find("Geometry/DataItem"), comm).astype(float)
        if points.shape[1] > 3 or not np.isfinite(points).all():
            raise MeshError("its coordinates are not finite rows of two or three numbers")
        is_line = self._shape(self.grids[0]) == "interval"
        # DOLFINx writes an interval with a second coordinate of 0.
        return points[:, :1] if is_line and self._is_on_axis() else points

    def _is_on_axis(self) -> bool:
        return not self._rows(self.grids[0].find("Geometry/DataItem"), MPI.COMM_SELF)[:, 1:].any()

    def _block(self, grid: ElementTree.Element, comm: Comm) -> Block:
        nodes = self._rows(grid.find("Topology/DataItem"), comm).astype(np.int64)
        block = Block(self._shape(grid), None, nodes)
        attributes = grid.findall("Attribute[@Center='Cell']")
        for attribute in sorted(attributes, key=lambda a: "geometrical" in a.get("Name", "")):
            item = attribute.find("DataItem")
            is_integer = item is not None and "Int" in item.get(
                "DataType", item.get("NumberType", "")
            )
            if is_integer or grid is not self.grids[0]:
                tags = self._rows(item, comm)[:, 0]
                block.groups = {int(t): np.flatnonzero(tags == t) for t in np.unique(tags)}
                break
        return block

    def _rows(self, item: ElementTree.Element | None, comm: Comm) -> Array:
        """This rank's share of a data item, as a table."""
        try:
            if item is None:
                raise ValueError("a data item is missing")
            shape = tuple(int(size) for size in item.get("Dimensions", "").split())
            rows, width = owned(comm, shape[0]), int(np.prod(shape[1:]))
            if item.get("Format") != "HDF":
                table = np.array((item.text or "").split(), dtype=float).reshape(shape[0], width)
                return table[rows.start : rows.stop]
            companion, name = self._locate(item)
            with open_hdf5(companion) as file:
                data = file[name]
                if (len(data), data.size) != (shape[0], shape[0] * width):
                    raise ValueError(f"{name} is not {shape}")
                held = _BEST_COMPRESSION * data.id.get_storage_size()
                if data.nbytes > held:
                    raise ValueError(f"{name} claims more than the file can hold")
                return data[rows.start : rows.stop].reshape(len(rows), width)
        except (IndexError, KeyError, OSError, ValueError) as error:
            raise MeshError(
                f"could not read its data; they are truncated or corrupt ({error})"
            ) from error


def _has_coincident_points(comm: Comm, points: Array) -> bool:
    """Round the points, send equal ones to the same rank, and look for repeats there."""
    low, high = points.min(axis=0, initial=np.inf), points.max(axis=0, initial=-np.inf)
    comm.Allreduce(MPI.IN_PLACE, low, op=MPI.MIN)
    comm.Allreduce(MPI.IN_PLACE, high, op=MPI.MAX)
    cells = np.round((points - low) / (high - low).max() * 1e10).astype(np.uint64)
    mixers = np.array([0x9E3779B97F4A7C15, 0xC2B2AE3D27D4EB4F, 0x165667B19E3779F9], dtype=np.uint64)
    keys = cells @ mixers[: cells.shape[1]]
    owners = (keys >> np.uint64(32)) % np.uint64(comm.size)
    received = np.concatenate(comm.alltoall([keys[owners == rank] for rank in range(comm.size)]))
    return anywhere(comm, len(np.unique(received)) < len(received))
