"""The time to an error of 1e-2 on fronts and a drifting pulse, against the direct method.

The direct method gets the cheapest grid of the noise and number of steps that reach that error on
the same mesh, found beforehand. Our time includes the eigenmodes, the search and the error
estimate.
"""

from functools import cache, partial
from itertools import product
from tempfile import TemporaryDirectory

from mpi4py import MPI

import numpy as np

import dolfinx_bspde as bspde
from benchmarks.harness import Row, timed
from benchmarks.versus_direct import profile
from tests.helpers.launch import on_ranks
from tests.reference.direct import Direct, Periodic
from tests.reference.transport import TOL, TRANSPORT, converged, direct_elements, insulated, square

NODES, STEPS = (3, 5, 7, 9, 11, 13, 15), (16, 32, 48, 64, 96, 128, 192, 256)
TARGET = 3


def direct(mesh, name, nodes, steps):
    return Direct(direct_elements(mesh, 2), Periodic(nodes), *TRANSPORT[name], steps)


def best_settings(mesh, name):
    """Errors are against the same elements, so the mesh's own is not held against the method."""
    exact = direct(mesh, name, NODES[-1] + 4, 2 * STEPS[-1])

    @cache
    def error(nodes, steps):
        with np.errstate(all="ignore"):
            return exact.errors(direct(mesh, name, nodes, steps).fields).max()

    fewest = next(nodes for nodes in NODES if error(nodes, STEPS[-1]) < TOL)
    tried = sorted(product([n for n in NODES if n >= fewest], STEPS), key=np.prod)
    return next((*each, error(*each)) for each in tried if error(*each) < TOL)


def ours(comm, name, path):
    """The seconds of a solve and what took them. The solution is saved, to be judged later."""
    mesh = square(comm)

    def solved(name):
        return bspde.solve(bspde.Problem(*TRANSPORT[name]), insulated(mesh), tol=TOL)

    solved("Fisher")  # compiles the forms
    seconds, solution = timed(partial(solved, name))
    solution.save(path)
    return seconds, profile(solution)


def rows():
    for name in TRANSPORT:
        mesh = square(MPI.COMM_SELF)
        nodes, steps, error = best_settings(mesh, name)
        theirs, _ = timed(partial(direct, mesh, name, nodes, steps), repeats=3)
        for ranks in (1, 2):
            with TemporaryDirectory() as folder:
                seconds, stages = on_ranks(ranks, ours, name, f"{folder}/solution.h5")[0]
                solution = bspde.load(f"{folder}/solution.h5")
            exact, settings = converged(solution.basis.V.mesh, name), solution.settings
            detail = (
                f"{seconds:.1f} s for {exact.errors(exact.read(solution)).max():.1e} with"
                f" {settings.samples} samples and {settings.steps} steps of degree"
                f" {solution.basis.V.ufl_element().degree} ({stages}), against"
                f" {theirs:.2f} s for {error:.1e} with {nodes} nodes and {steps} steps"
            )
            what = f"{name}: our time{' on 2 ranks' * (ranks > 1)} over the direct method's"
            yield Row(what, seconds / theirs, detail, None, TARGET)
