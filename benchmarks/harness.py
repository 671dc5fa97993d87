"""What the benchmarks share: rows of the table, timers, and the wave problem's basis."""

import json
import re
import time
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from subprocess import check_output
from tempfile import TemporaryDirectory

from mpi4py import MPI

import dolfinx_bspde as bspde
from tests.helpers.launch import ROOT, run

COMM = MPI.COMM_WORLD
OUTPUT = Path("out/benchmarks")


@dataclass(frozen=True)
class Row:
    """A ratio with its target: a lower or an upper bound, or neither."""

    what: str
    ratio: float
    detail: str
    at_least: float | None = None
    at_most: float | None = None

    def __str__(self) -> str:
        target, verdict = "", ""
        if self.at_least is not None:
            target, verdict = f">= {self.at_least:g}", self.ratio >= self.at_least
        if self.at_most is not None:
            target, verdict = f"<= {self.at_most:g}", self.ratio <= self.at_most
        verdict = {True: "met", False: "MISSED", "": ""}[verdict]
        ratio = f"{self.ratio:.0f}" if self.ratio >= 100 else f"{self.ratio:.3g}"
        return f"| {self.what} | {ratio} | {target} | {verdict} | {self.detail} |"


def timed(action, repeats=1):
    """The least time of some runs, and the last result."""
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = action()
        seconds.append(time.perf_counter() - start)
    return min(seconds), result


@contextmanager
def released(commit):
    """A folder in which Python finds that commit's package, and today's benchmarks."""
    with TemporaryDirectory() as folder:
        package = check_output(["git", "archive", commit, "dolfinx_bspde"], cwd=ROOT)
        check_output(["tar", "x"], input=package, cwd=folder)
        for name in ("benchmarks", "demos", "tests"):
            Path(folder, name).symlink_to(ROOT / name)
        yield folder


def measured_in(folder, module):
    """The results of a module that prints the JSON list [the package's file, *results]."""
    source, *results = json.loads(run(1, "-m", module, cwd=folder).splitlines()[-1])
    assert Path(source).is_relative_to(folder), f"{source} was measured, not {folder}"
    return results


def sweep_seconds(solution):
    """The time stepping, with its checks of the reduced rule."""
    return solution.timings["sweep"] + solution.timings.get("checks", 0.0)


def peak_megabytes():
    """The largest resident memory of this process so far. `ru_maxrss` would count its parent's."""
    return int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1024


def disc_basis(n, h=0.05, comm=COMM):
    """The modes of the unit disc."""
    return bspde.eigenbasis(bspde.domains.disk(comm, h=h), n)
