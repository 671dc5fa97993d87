"""The time to a true error of 1e-3, against the direct method in all finite-element unknowns.

The direct method gets the degree of the elements that our solve chose. Errors are relative to a
finer direct solve in those elements. All but meshing is timed.
"""

from contextlib import suppress
from functools import cache, partial
from itertools import product

from mpi4py import MPI

import numpy as np

import dolfinx_bspde as bspde
from benchmarks.harness import Row, timed
from tests.reference.direct import Direct, Elements, Periodic
from tests.reference.local_features import LOCAL_FEATURES, THREE_NOISES

TOL = 1e-3
DISC, BALL = 0.0125, 0.094  # cell sizes, for about 90,000 and 30,000 unknowns
THREE_NOISES_DISC = 0.025  # coarser, as the direct method takes minutes for its 7³ states
COARSE = {2: 0.07, 3: 0.3}  # on which the direct method's settings are searched
NODES, STEPS, HALVINGS = (3, 5, 7, 9, 11, 13, 15), (16, 32, 48, 64, 96, 128, 192), range(5)
FACTORISATION = {2: 15, 3: 30}  # its cost on the fine mesh, in steps of one node


@cache
def mesh_of(dim, h):
    return (bspde.domains.disk if dim == 2 else bspde.domains.ball)(MPI.COMM_SELF, h=h)


def direct(mesh, data, nodes, steps, halvings, noises=1, degree=2):
    return Direct(Elements(mesh, degree), Periodic(nodes, noises), *data, steps, halvings)


def finer(nodes, steps, halvings):
    return nodes + 4, 3 * steps, halvings + 1


def best_settings(dim, data):
    """The cheapest nodes, steps and halvings that reach the tolerance on a coarse mesh."""
    elements = Elements(mesh_of(dim, COARSE[dim]))
    exact = Direct(elements, Periodic(NODES[-1] + 2), *data, STEPS[-1], HALVINGS[-1])

    @cache
    def error(nodes, steps, halvings):
        with np.errstate(all="ignore"):
            return exact.errors(
                Direct(elements, Periodic(nodes), *data, steps, halvings).fields
            ).max()

    def cost(settings):
        nodes, steps, halvings = settings
        return nodes * (steps + halvings) + FACTORISATION[dim] * halvings

    # Whatever fails with plenty of the other two need not be tried with fewer.
    nodes = next(n for n in NODES if error(n, STEPS[-2], HALVINGS[-1]) < TOL)
    steps = next(s for s in STEPS if error(nodes + 2, s, HALVINGS[-1]) < TOL)
    tried = product([n for n in NODES if n >= nodes], [s for s in STEPS if s >= steps], HALVINGS)
    return next(each for each in sorted(tried, key=cost) if error(*each) < TOL)


def ours(mesh, problem):
    return bspde.solve(problem, mesh, tol=TOL)


def profile(solution):
    timings = solution.timings
    return ", ".join(
        f"{stage} {timings[stage]:.1f}" for stage in sorted(timings, key=timings.get)[:-4:-1]
    )


@cache
def warm_up(dim):
    """Compile the forms of every degree, on a mesh too coarse for any."""
    with suppress(bspde.ToleranceError):
        ours(mesh_of(dim, 0.7), bspde.Problem(*LOCAL_FEATURES["wind"]))


def compared(name, dim, target):
    data, mesh = LOCAL_FEATURES[name], mesh_of(dim, DISC if dim == 2 else BALL)
    settings, problem = best_settings(dim, data), bspde.Problem(*data)
    warm_up(dim)
    seconds, solution = timed(partial(ours, mesh, problem))
    degree = solution.basis.V.ufl_element().degree
    direct(mesh_of(dim, COARSE[dim]), data, 3, 16, 0, degree=degree)  # compiles its forms
    theirs, direct_solve = timed(partial(direct, mesh, data, *settings, degree=degree))
    exact = direct(mesh, data, *finer(*settings), degree=degree)
    errors = [exact.errors(fields).max() for fields in (direct_solve.fields, exact.read(solution))]
    detail = (
        f"{theirs:.1f} s for {errors[0]:.1e} with {settings[0]} nodes and {settings[1]} +"
        f" {settings[2]} steps, against {seconds:.1f} s for {errors[1]:.1e} with"
        f" {len(solution.basis)} modes ({profile(solution)})"
    )
    what = (
        f"{name}, {dim}-D, {len(exact.elements.free):,} unknowns of degree {degree}:"
        " speed-up over the direct method"
    )
    return Row(what, theirs / seconds, detail, target)


def three_noises():
    """Against a tensor grid, with the cheapest steps for *spot*."""
    coarse, mesh = mesh_of(2, 0.2), mesh_of(2, THREE_NOISES_DISC)
    fine = direct(coarse, THREE_NOISES, 9, 16, 0, noises=3)
    grids = (direct(coarse, THREE_NOISES, count, 16, 0, noises=3) for count in NODES)
    nodes = next(
        n for n, grid in zip(NODES, grids, strict=True) if fine.errors(grid.fields).max() < TOL / 2
    )
    _, steps, halvings = best_settings(2, LOCAL_FEATURES["spot"])
    warm_up(2)
    problem = bspde.Problem(*THREE_NOISES, state=bspde.Brownian(3))
    seconds, solution = timed(partial(ours, mesh, problem))
    theirs, direct_solve = timed(
        partial(direct, mesh, THREE_NOISES, nodes, steps, halvings, noises=3)
    )
    gap = direct_solve.errors(direct_solve.read(solution)).max()
    detail = (
        f"{theirs:.0f} s with {nodes}³ nodes, against {seconds:.1f} s with {len(solution.basis)}"
        f" modes ({profile(solution)}); they differ by {gap:.1e}"
    )
    what = f"spot with three noises, {len(direct_solve.elements.free):,} unknowns: speed-up"
    return Row(f"{what} over the direct method", theirs / seconds, detail, 100)


def in_2d():
    for name in LOCAL_FEATURES:
        yield compared(name, 2, {"wind": 1.5, "torch": 2.5}.get(name, 4))


def rows():
    yield from in_2d()
    yield three_noises()
