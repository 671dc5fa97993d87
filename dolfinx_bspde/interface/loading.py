"""`load`, which opens a stored solution or eigenbasis."""

import os
from typing import Any

from mpi4py import MPI

from ..backward.run import Trajectory
from ..storage.archive import reading
from ..storage.space import StoredSpace
from ..storage.sweep import read_fits, read_law, read_settings
from ..support.files import as_path
from ..support.parallel import Comm
from ..support.validation import instance
from .basis import Eigenbasis
from .solution import Solution


def load(path: str | os.PathLike[str], comm: Comm = MPI.COMM_WORLD) -> Any:
    """The `Solution` or `Eigenbasis` that `save` stored, on any number of ranks. Collective."""
    instance("comm", comm, MPI.Intracomm, "an MPI communicator")
    with reading(comm, as_path(path), ("solution", "basis")) as reader:
        space = StoredSpace(reader)
        basis = Eigenbasis._restore(reader, space)
        if reader.file.attrs["kind"] == "basis":
            return basis
        lifting = space.columns("lifting") if "lifting" in reader.file else None
        with reader.guarded() as file:
            settings = read_settings(file)
            q, r = read_fits(file["fits"], settings.regression, "q", "r")
            trajectory = Trajectory(q, r, read_law(file, settings.times))
            solution = Solution(basis, trajectory, settings, lifting)
            solution.timings = {name: float(value) for name, value in file["timings"].attrs.items()}
            solution.quadrature_points = int(file.attrs["quadrature_points"])
            solution.missed_variance = float(file.attrs["missed_variance"])
    return solution
