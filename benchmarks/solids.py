"""Adaptive solves in 3-D: against the direct method, and on a large mesh."""

from functools import partial

import dolfinx_bspde as bspde
from benchmarks.harness import Row, peak_megabytes, timed
from benchmarks.versus_direct import compared, profile
from tests.helpers.launch import on_ranks
from tests.reference.local_features import LOCAL_FEATURES

SIZES = 0.0777, 0.0362  # of the cells, for about 50,000 and 500,000 unknowns
TOL = 2e-2  # which both meshes meet in degree 2


def spot(comm, h):
    """Seconds, peak megabytes and a description."""
    solve = partial(bspde.solve, bspde.Problem(*LOCAL_FEATURES["spot"]), tol=TOL)
    solve(bspde.domains.ball(comm, h=0.2))  # compiles the forms
    seconds, solution = timed(partial(solve, bspde.domains.ball(comm, h=h)))
    unknowns, megabytes = solution.basis._data.matrices.mass.size[0], peak_megabytes()
    figures = f"{seconds:.0f} s ({profile(solution)}) and {megabytes:.0f} MB"
    return seconds, megabytes, f"{unknowns:,} unknowns: {figures}"


def scaling():
    small, large = (on_ranks(1, spot, h)[0] for h in SIZES)
    what, detail = "spot in 3-D, at 10 times the unknowns", f"{small[2]}; {large[2]}"
    yield Row(f"{what}: time", large[0] / small[0], detail, at_most=13)
    yield Row(f"{what}: peak memory", large[1] / small[1], "", at_most=13)
    yield Row(f"{what}: peak memory over 8 GB", large[1] / 8192, "", at_most=1)


def rows():
    yield from scaling()
    for name in ("source", "flat", "spot"):
        yield compared(name, 3, 3)
