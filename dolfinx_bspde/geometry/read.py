"""Reads a mesh file into a checked, distributed DOLFINx mesh."""

import os
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx.io.gmsh import MeshData

from ..support.errors import BSPDEError, FileError, MeshError, MissingFileError
from ..support.files import as_path
from ..support.parallel import Comm, collective, on_root
from ..support.reporting import warn
from ..support.validation import instance
from .distribute import distribute
from .elements import unify_cells
from .formats import SUFFIXES, read_serial
from .quality import check_cells
from .repair import coincident_nodes, renumber
from .serial import SerialMesh
from .xdmf import XdmfFile

_STRAY_NODES = 20  # construction points, such as the centres of arcs, are fewer
_STRAY_SHARE = 0.05  # and are a smaller share of all nodes


def read_mesh(
    path: str | os.PathLike[str], comm: Comm = MPI.COMM_WORLD, *, merge_nodes: bool = True
) -> MeshData:
    """Read a mesh with its tags and group names. Collective.

    Args:
        path: A Gmsh `.msh` file, `.xdmf`, `.vtu`, `.vtk`, Abaqus `.inp` or Medit `.mesh`; or a Gmsh
            `.geo` script, which is run, and can run any command.
        comm: The ranks over which the mesh is distributed.
        merge_nodes: Whether nodes at the same place become one. False keeps a crack open.

    Returns:
        DOLFINx's `MeshData`, with `mesh`, `cell_tags`, `facet_tags` and `physical_groups`.
    """
    path = as_path(path)
    instance("comm", comm, MPI.Intracomm, "an MPI communicator")
    try:
        data = _read(path, comm, merge_nodes)
        check_cells(data.mesh)
    except MeshError as error:
        raise MeshError(f"Cannot use the mesh file {path}: {str(error).rstrip('.')}.") from None
    except OSError as error:
        if isinstance(error, BSPDEError):
            raise
        raise FileError(f"Cannot read the mesh file {path}: {error}.") from error
    data.mesh.source_file = path
    return data


def _read(path: Path, comm: Comm, merge_nodes: bool) -> MeshData:
    xdmf = on_root(comm, lambda: _identify(path))
    if xdmf is not None and xdmf.is_from_dolfinx and (data := xdmf.read_parallel(comm)):
        return data
    serial = None
    with collective(comm):
        if comm.rank == 0:
            serial = _tidy(read_serial(path) if xdmf is None else xdmf.read_serial(), merge_nodes)
            for note in serial.notes:
                warn(comm, f"{path}: {note}")
    return distribute(comm, serial)


def _identify(path: Path) -> XdmfFile | None:
    if not path.is_file():
        raise MissingFileError(f"The mesh file {path} does not exist, or is not a file.")
    if path.suffix.lower() not in SUFFIXES:
        raise MeshError(f"its extension must be one of {', '.join(SUFFIXES)}")
    if path.stat().st_size == 0:
        raise MeshError("the file is empty")
    return XdmfFile.open(path) if path.suffix.lower() in (".xdmf", ".xmf") else None


def _tidy(mesh: SerialMesh, merge_nodes: bool) -> SerialMesh:
    mesh.blocks = [block for block in mesh.blocks if len(block.nodes)]
    for block in mesh.blocks:
        block.check(len(mesh.points))
    if not any(block.dim for block in mesh.blocks):
        raise MeshError("it holds no cells. Mesh the geometry before saving it")
    if not np.isfinite(mesh.points).all():
        raise MeshError("some of its coordinates are NaN or infinite")

    given, notes = len(mesh.points), list(mesh.notes)
    mesh = unify_cells(mesh)
    unused = given - np.count_nonzero(np.bincount(mesh.blocks[0].nodes.ravel())[:given])
    if unused > max(_STRAY_NODES, _STRAY_SHARE * given):
        notes.append(f"{unused} of its {given} nodes belong to no cell. Is a part missing?")
    replacement = coincident_nodes(mesh)
    if repeats := np.count_nonzero(replacement[:given] != np.arange(given)):
        outcome = "merged; pass merge_nodes=False if they mark a crack"
        if not merge_nodes:
            replacement[:given], outcome = np.arange(given), "kept apart, as a crack"
        notes.append(f"{repeats} duplicate nodes coincide with others, and were {outcome}.")
    mesh = renumber(mesh, replacement)
    corners = np.sort(mesh.blocks[0].corners, axis=1)
    if (collapsed := (np.diff(corners, axis=1) == 0).any(axis=1)).any():
        place = mesh.points[corners[collapsed.argmax(), 0]].tolist()
        raise MeshError(f"the cell at {place} is degenerate: two of its corners coincide")
    mesh.notes = notes
    return mesh
