"""The time to `tol=3e-3` in a random medium, by the number of noises and of ranks.

Errors are against pathwise quasi-Monte Carlo. One sweep in a fixed number of terms shows how the
cost grows with the noises alone.
"""

from dataclasses import replace
from functools import partial
from tempfile import TemporaryDirectory

import dolfinx_bspde as bspde
from benchmarks.harness import Row, peak_megabytes, timed
from benchmarks.versus_direct import profile
from dolfinx_bspde.stochastic.regression.hermite import total_degree
from tests.helpers.launch import on_ranks
from tests.reference.many_noises import Medium

TOL, TERMS = 3e-3, 420


def solved(comm, noises, dim, path):
    medium = Medium(noises, dim)
    mesh = medium.mesh(comm)
    seconds, solution = timed(partial(bspde.solve, medium.problem, mesh, tol=TOL))
    solution.save(path)
    return seconds, profile(solution)


def measured(noises, dim=1, ranks=1):
    """The seconds, the larger error of q(0) and r(0), and a description."""
    with TemporaryDirectory() as folder:
        seconds, stages = on_ranks(ranks, solved, noises, dim, f"{folder}/solution.h5")[0]
        solution = bspde.load(f"{folder}/solution.h5")
    q, r = Medium(noises, dim).errors(solution)
    detail = f"{seconds:.0f} s for {q:.1e} in q(0) and {r:.1e} in r(0), with"
    detail += f" {solution.settings.regression} and {len(solution.basis)} modes ({stages})"
    return seconds, max(q, r), detail


def in_fixed_terms(comm, noises):
    medium, before = Medium(noises), peak_megabytes()
    basis, terms = bspde.eigenbasis(medium.mesh(comm), 16), total_degree(noises, 4, 8)[:TERMS]
    space = replace(bspde.SparsePolynomials(), terms=terms)
    solve = partial(bspde.solve, medium.problem, basis, steps=16, scheme="exponential")
    return timed(partial(solve, regression=space))[0], peak_megabytes() - before


def rows():
    few, many = (on_ranks(1, in_fixed_terms, noises)[0] for noises in (50, 200))
    for what, unit, a, b in zip(("time", "memory"), ("s", "MB"), few, many, strict=True):
        detail = f"{b:.3g} {unit} against {a:.3g} {unit}"
        yield Row(f"medium in {TERMS} terms: {what} at 4 times the noises", b / a, detail, None, 4)
    few, many = measured(20), measured(100)
    yield Row("medium, 100 noises: error over tol", many[1] / TOL, many[2], None, 1)
    yield Row("its time over that for 20 noises", many[0] / few[0], few[2], None, 6)
    shared = measured(100, ranks=2)
    yield Row("its speed-up on 2 ranks", many[0] / shared[0], shared[2], 1.7)
    _, error, detail = measured(50, dim=2, ranks=2)
    yield Row("50 reverting terms in 2-D, 2 ranks: error over tol", error / TOL, detail, None, 1)
