"""MPI patterns: shared errors, sums and ownership."""

import pickle
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from mpi4py import MPI

import numpy as np

from .arrays import Array
from .errors import InputError

type Comm = MPI.Intracomm


@contextmanager
def collective(comm: Comm) -> Iterator[None]:
    """Raise on every rank what the block raises on any. The block must not wait for other ranks."""
    failure: BaseException | None = None
    try:
        yield
    except (Exception, SystemExit) as error:
        if comm.size == 1:
            raise
        failure = error
    if comm.size == 1:
        return
    source = int(least(comm, np.array([comm.size if failure is None else comm.rank]))[0])
    if source == comm.size:
        return
    if failure is not None and comm.rank == source:
        comm.bcast(_portable(failure), root=source)
        raise failure
    shared = comm.bcast(None, root=source)
    shared.add_note(f"Raised on rank {source}, which has the traceback.")
    raise shared


def _portable(error: BaseException) -> BaseException:
    """The error itself if MPI can send it, or else its message in the nearest built-in class."""
    try:
        if str(pickle.loads(pickle.dumps(error))) == str(error):
            return error
    except Exception:
        pass
    builtins = (ValueError, TypeError, ArithmeticError, LookupError, OSError, RuntimeError)
    kind = next((kind for kind in builtins if isinstance(error, kind)), Exception)
    return kind(f"{type(error).__name__}: {error}")


def on_root[T](comm: Comm, task: Callable[[], T]) -> T:
    """Run a task on rank 0, and give all ranks its small result or its error."""
    result = None
    with collective(comm):
        if comm.rank == 0:
            result = task()
    return comm.bcast(result, root=0)


def total(comm: Comm, values: Array) -> Array:
    """The sum of an array over the ranks."""
    if comm.size == 1:
        return values
    result = np.array(values, order="C")
    comm.Allreduce(MPI.IN_PLACE, result)
    return result


def least(comm: Comm, values: Array) -> Array:
    """The minimum of an array over the ranks."""
    result = np.array(values, order="C")
    comm.Allreduce(MPI.IN_PLACE, result, op=MPI.MIN)
    return result


def extremes(comm: Comm, rows: Array) -> tuple[Array, Array]:
    """The least and the largest of each column, over all ranks' rows."""
    return least(comm, rows.min(0, initial=np.inf)), -least(comm, -rows.max(0, initial=-np.inf))


def anywhere(comm: Comm, condition: object) -> bool:
    """Whether the condition holds on some rank."""
    return bool(condition) if comm.size == 1 else comm.allreduce(bool(condition), op=MPI.LOR)


def require_same(comm: Comm, name: str, value: object) -> None:
    """Raise unless all ranks were given the same numbers."""
    if anywhere(comm, not np.array_equal(np.asarray(value), comm.bcast(value))):
        raise InputError(
            f"{name} must be the same on all ranks. If random numbers enter, give them a seed."
        )


def concatenate(comm: Comm, values: Array) -> Array:
    """The rows of all ranks, in rank order, on every rank."""
    return values if comm.size == 1 else np.concatenate(comm.allgather(values))


def fetched(comm: Comm, rows: Array, wanted: Array) -> Array:
    """Some of all ranks' rows, by their indices in rank order. Each rank may want other ones."""
    if comm.size == 1:
        return rows[wanted]
    ends = np.cumsum(comm.allgather(len(rows)))
    distinct, which = np.unique(wanted, return_inverse=True)
    asked = comm.alltoall(np.split(distinct, np.searchsorted(distinct, ends[:-1])))
    first = ends[comm.rank] - len(rows)
    return np.concatenate(comm.alltoall([rows[each - first] for each in asked]))[which]


def owned(comm: Comm, count: int) -> range:
    """This rank's even share of range(count)."""
    return range(comm.rank * count // comm.size, (comm.rank + 1) * count // comm.size)


def ranks_on_node(comm: Comm) -> int:
    """How many ranks of the communicator share this rank's memory."""
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    size = node.size
    node.Free()
    return size
