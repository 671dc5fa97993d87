"""`load`, which opens a stored solution or eigenbasis."""

from mpi4py import MPI

from ..storage.documents import read_document
from ..support.files import FileName, as_path
from ..support.parallel import Comm
from ..support.validation import instance
from .basis import Eigenbasis
from .solution import Solution


def load(path: FileName, comm: Comm = MPI.COMM_WORLD) -> Solution | Eigenbasis:
    """The `Solution` or `Eigenbasis` that `save` stored, on any number of ranks. Collective."""
    instance("comm", comm, MPI.Intracomm, "an MPI communicator")
    basis, solution = read_document(comm, as_path(path))
    return Eigenbasis(basis) if solution is None else Solution(solution, Eigenbasis(basis))
