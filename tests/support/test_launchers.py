"""Signals and variables as launchers send them."""

import os
import signal
import time

from mpi4py import MPI

import h5py
import numpy as np
import pytest

import dolfinx_bspde as bspde
from tests.helpers.launch import call_arguments, on_ranks, raised, run, start


@pytest.mark.parametrize("name", ["PMI_SIZE", "SLURM_STEP_NUM_TASKS"])
def test_copies_that_would_run_alone_are_refused(name):
    program = (
        f"from mpi4py import MPI; import os; os.environ['{name}'] = '128'; import dolfinx_bspde"
    )
    with pytest.raises(AssertionError, match="started 128 processes"):
        run(1, "-c", program)


def solve(comm, checkpoint, at_half):
    def driver(t, q):
        if t < 0.5 and len(q) > 8:
            at_half()
        return np.sin(q)

    basis = bspde.eigenbasis(bspde.domains.interval(comm, h=0.1), 2)
    problem = bspde.Problem(1.0, lambda w: np.cos(w), driver)
    return bspde.solve(
        problem, basis, steps=20, regression=bspde.Polynomials(3), checkpoint=checkpoint
    )


def signalled(comm, path, name):
    def send():
        if comm.rank == comm.size - 1:
            os.kill(os.getpid(), signal.Signals[name])

    return raised(lambda: solve(comm, path, send))


@pytest.mark.parametrize("name", ["SIGUSR1", pytest.param("SIGINT", marks=pytest.mark.validation)])
def test_a_signal_saves_and_stops_all(tmp_path, name):
    for message in on_ranks(2, signalled, tmp_path / "run.h5", name):
        assert message.startswith(f"TerminatedError: Stopped by {name} at t = 0.45")
    assert (tmp_path / "run.h5").exists()


def test_ctrl_c_on_one_rank_saves_first(tmp_path):
    with pytest.raises(KeyboardInterrupt):
        solve(MPI.COMM_WORLD, tmp_path / "run.h5", lambda: signal.raise_signal(signal.SIGINT))
    with h5py.File(tmp_path / "run.h5") as file:
        assert file.attrs["j"] == 10


def stalled(comm, folder):
    """Rank 0 then waits inside MPI."""

    def stall():
        if comm.rank == 1:
            print("stalled", flush=True)
            time.sleep(100)

    solve(comm, None, stall)


@pytest.mark.validation
@pytest.mark.timeout(90)
def test_one_ctrl_c_ends_all_ranks(tmp_path):
    process = start(2, *call_arguments(stalled, tmp_path, tmp_path))
    try:
        assert "stalled" in process.stdout.readline()
        process.send_signal(signal.SIGINT)
        assert "Traceback" not in process.communicate(timeout=20)[1]
    finally:
        if process.poll() is None:
            os.killpg(process.pid, signal.SIGKILL)
