"""The median time in which random field problems truly meet `tol`, against release 0.2.0.

A solve that fails, misses `tol` or is cut off counts as taking the whole time limit. So the ratio
is a lower bound if most solves of the release do.
"""

import json
import signal
import sys

from mpi4py import MPI

import numpy as np

import dolfinx_bspde as bspde
from benchmarks.harness import Row, measured_in, released, timed
from tests.helpers.launch import ROOT
from tests.reference.random_fields import RandomField

RELEASE, SEEDS, TOL = "1819518", range(5000, 5021), 1e-2
LIMIT = 20  # seconds


def seconds(seed):
    case = RandomField(seed)
    space = case.space(MPI.COMM_SELF)
    signal.alarm(LIMIT)
    try:
        taken, solution = timed(lambda: bspde.solve(case.problem, space, tol=TOL))
    except (bspde.BSPDEError, KeyboardInterrupt):
        return LIMIT
    finally:
        signal.alarm(0)
    return taken if case.errors(solution).max() <= TOL else LIMIT


def rows():
    # Today's code runs first, so that the compilation of the forms is held against it.
    new = np.array(measured_in(ROOT, __name__))
    with released(RELEASE) as folder:
        old = np.array(measured_in(folder, __name__))
    detail = " against ".join(
        f"{np.median(times):.1f} s ({np.sum(times < LIMIT)} of {len(times)} met in {LIMIT} s)"
        for times in (old, new)
    )
    ratio = np.median(old) / np.median(new)
    yield Row(f"random fields, median time of {RELEASE} over now", ratio, detail, at_least=4)


if __name__ == "__main__":
    signal.signal(signal.SIGALRM, signal.default_int_handler)
    json.dump([bspde.__file__, *map(seconds, SEEDS)], sys.stdout)
