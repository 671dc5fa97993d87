"""How the adaptive solve of *spot* scales with the mesh and the ranks, and the memory of *wind*."""

from functools import partial

import dolfinx_bspde as bspde
from benchmarks.harness import Row, peak_megabytes, timed
from benchmarks.versus_direct import DISC, TOL
from dolfinx_bspde.space.resolvent import shifted_solver
from tests.helpers.launch import on_ranks
from tests.reference.local_features import LOCAL_FEATURES


def seconds(comm, h, repeats):
    """Those of the solve and of one factorisation, and the number of unknowns."""
    problem = bspde.Problem(*LOCAL_FEATURES["spot"])
    bspde.solve(problem, bspde.domains.disk(comm, h=0.05), tol=TOL)  # compiles the forms
    whole, solution = timed(
        partial(bspde.solve, problem, bspde.domains.disk(comm, h=h), tol=TOL), repeats
    )
    matrices = solution.basis._data.matrices
    return (
        whole,
        timed(partial(shifted_solver, solution.basis._data, matrices, 1.0), repeats)[0],
        matrices.mass.size[0],
    )


def wind_megabytes(comm):
    bspde.solve(bspde.Problem(*LOCAL_FEATURES["wind"]), bspde.domains.disk(comm, h=DISC), tol=TOL)
    return peak_megabytes()


def rows():
    megabytes = on_ranks(1, wind_megabytes)[0]
    yield Row("wind: peak memory over 1 GB", megabytes / 1024, "", at_most=0.9)
    small, large = on_ranks(1, seconds, DISC, 2)[0], on_ranks(1, seconds, DISC / 10**0.5, 1)[0]
    detail = "; ".join(
        f"{size:,} unknowns: {whole:.1f} s and {one:.2f} s" for whole, one, size in (small, large)
    )
    growth = large[0] / large[1] / (small[0] / small[1])
    yield Row(
        "adaptive solve over a factorisation, at 10 times the unknowns", growth, detail, None, 1.3
    )
    shared = on_ranks(2, seconds, DISC, 2)[0][0]
    yield Row(
        "adaptive solve: speed-up on 2 ranks",
        small[0] / shared,
        f"{small[0]:.1f} s against {shared:.1f} s",
        1.6,
    )
