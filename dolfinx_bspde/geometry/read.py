"""Reads a mesh file."""

import os
from pathlib import Path

from mpi4py import MPI

from dolfinx.io.gmsh import MeshData

from ..errors import MeshError, MissingFileError
from ..parallel import Comm, collective
from .distribute import distribute
from .elements import unify_cells
from .isolated import run_worker
from .repair import coincident_nodes, renumber


def read_mesh(path: str | os.PathLike[str], comm: Comm = MPI.COMM_WORLD) -> MeshData:
    """Read a Gmsh file on rank 0, and distribute the mesh with its tags."""
    path, serial = Path(path), None
    with collective(comm):
        if comm.rank == 0:
            if not path.is_file():
                raise MissingFileError(f"The mesh file {path} does not exist.")
            if path.suffix != ".geo" and not path.read_bytes().startswith(b"$MeshFormat"):
                raise MeshError(f"{path} is not a Gmsh mesh: it has no $MeshFormat header.")
            serial = unify_cells(run_worker("with_gmsh", path))
            serial = renumber(serial, coincident_nodes(serial))
    return distribute(comm, serial)
