"""Progress is shown to someone who watches, and to no log."""

import os
import pty
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest
from jupyter_client.manager import start_new_kernel

SLOW_SOLVE = """
from mpi4py import MPI
import time, dolfinx_bspde as bspde
basis = bspde.eigenbasis(bspde.domains.interval(MPI.COMM_WORLD), 1)
def driver(q):
    time.sleep(0.01)
    return q
solution = bspde.solve(bspde.Problem(0.01, basis[0], driver), basis, steps=40)
if MPI.COMM_WORLD.rank == 0: print('done')
"""


def on_a_terminal(redirection):
    """What a terminal shows of the solve on two ranks."""
    screen, terminal = pty.openpty()
    launch = f'"$0" -n 2 "$1" -c "$2" {redirection}; true'
    command = ["timeout", "100", "sh", "-c", launch, Path(sys.executable).with_name("mpiexec")]
    streams = {"stdin": subprocess.DEVNULL, "stdout": terminal, "stderr": terminal}
    with subprocess.Popen([*command, sys.executable, SLOW_SOLVE], **streams):
        os.close(terminal)
        shown = b""
        with suppress(OSError):
            while piece := os.read(screen, 4096):
                shown += piece
    os.close(screen)
    return shown.decode()


@pytest.mark.validation
def test_a_bar_under_mpiexec():
    lines = on_a_terminal("").split("\r")
    assert any(line.startswith("solve: sweep:") and "/40 [" in line for line in lines)
    assert not lines[-3].strip()
    assert lines[-2] == "done"


@pytest.mark.validation
def test_none_in_a_log():
    assert "\rsolve" not in on_a_terminal("2>&1 | cat; echo $?")


@pytest.mark.validation
def test_a_bar_and_a_picture_in_jupyter():
    manager, client = start_new_kernel()
    try:
        messages = []
        client.execute_interactive(
            f"{SLOW_SOLVE}solution.plot()", output_hook=messages.append, timeout=100
        )
    finally:
        client.stop_channels()
        manager.shutdown_kernel()
    contents = [message["content"] for message in messages]
    assert any("solve: sweep:" in content.get("text", "") for content in contents)
    assert sum("image/png" in content.get("data", {}) for content in contents) == 1
