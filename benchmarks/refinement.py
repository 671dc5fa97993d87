"""The time to an error of 1e-4 on the L-shape: from h = 0.5 with `refine`, and on uniform meshes.

Each degree gets the coarsest uniform mesh that truly reaches that error, found beforehand. Its time
includes two eigenmodes and the estimate, but not the meshing.
"""

from functools import partial

import dolfinx_bspde as bspde
from benchmarks.harness import COMM, Row, timed
from benchmarks.versus_direct import profile
from tests.reference.singular import L_SHAPE, SINGULAR, meshed

CASE, TARGET = SINGULAR["L-shape"], 5
DEGREES = 3, 4, 6, 8  # The degree 2 is slower than any of these.
RATE = 4 / 3  # of the error in h, at a corner of 270 degrees


def uniform(mesh, degree):
    basis = bspde.eigenbasis(mesh, 2, degree)
    try:
        return bspde.solve(CASE.problem, basis, tol=CASE.tol, space="modes")
    except bspde.ToleranceError as error:  # The true error judges.
        return error.solution


def best_uniform(degree):
    """The seconds, and what they were for."""
    h = 0.2
    while True:
        seconds, solution = timed(partial(uniform, meshed(COMM, L_SHAPE, h), degree))
        if (error := CASE.error(solution)) < CASE.tol:
            return seconds, f"{seconds:.1f} s for {error:.1e} with {unknowns(solution)}"
        h *= (0.9 * CASE.tol / error) ** (1 / RATE)


def unknowns(solution):
    V = solution.basis.V
    return f"{V.dofmap.index_map.size_global} unknowns of the degree {V.ufl_element().degree}"


def rows():
    solve = partial(bspde.solve, CASE.problem, CASE.start(COMM), tol=CASE.tol, refine=True)
    seconds, solution = timed(solve, repeats=2)
    ours = f"{seconds:.1f} s for {CASE.error(solution):.1e} with {unknowns(solution)}"
    others = {degree: best_uniform(degree) for degree in DEGREES}
    least, detail = min(others.values())
    detail = f"{ours} ({profile(solution)}), against {detail}"
    yield Row(
        "L-shape: speed-up over the best uniform mesh and degree", least / seconds, detail, TARGET
    )
    least, detail = min(others[degree] for degree in DEGREES if degree <= 4)
    yield Row("the same, with the degrees that solve chooses from", least / seconds, detail)
