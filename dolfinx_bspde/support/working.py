"""The conditions under which each long public call runs."""

import signal
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

from mpi4py import MPI

import scipy.linalg  # noqa: F401  (loads SciPy's BLAS, so that the controller finds it)
from threadpoolctl import ThreadpoolController

from .signals import handling
from .status import progress


@contextmanager
def working(label: str) -> Iterator[None]:
    """Show progress under this label, give BLAS one thread, and let Ctrl-C end all ranks at once.

    The ranks fill the cores, and cache-sized blocks gain from no more threads. A rank that waits in
    MPI would never see a `KeyboardInterrupt`.
    """
    is_plain = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    fatal = [signal.SIGINT] * (MPI.COMM_WORLD.size > 1 and is_plain)
    with _blas().limit(limits=1), handling(signal.SIG_DFL, *fatal), progress(label):
        yield


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")
