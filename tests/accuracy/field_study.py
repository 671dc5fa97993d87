"""Solves seeded random field problems to a tolerance, and holds each against its exact solution.

`python -m tests.accuracy.field_study FIRST COUNT` prints the figures, and fails if a promise is
broken.
"""

import time
from dataclasses import dataclass

import numpy as np

import dolfinx_bspde as bspde
from tests.helpers.studies import COMM, conduct, say
from tests.reference.random_fields import CELLS, RandomField

TOL = 1e-2
MEASURABLE = 1e-3  # fronts and bumps meet insulated walls to about half of this


@dataclass
class Outcome:
    """The largest true error, and what the solver said of it."""

    error: float
    estimate: float
    refused: bool
    space: str
    seconds: float


def run(seed, cells=CELLS, refine=False):
    case, refused = RandomField(seed), False
    space, start = case.space(COMM, cells), time.perf_counter()
    try:
        solution = bspde.solve(case.problem, space, tol=TOL, refine=refine)
    except bspde.ToleranceError as error:
        solution, refused = error.solution, True
    seconds, estimate = time.perf_counter() - start, solution.estimate_error()
    largest, settings = max(estimate.q, estimate.r, *estimate.initial), solution.settings
    outcome = Outcome(case.errors(solution).max(), largest, refused, settings.space, seconds)
    V = solution.basis.V
    say(
        f"{seed} {case.name}: error {outcome.error:.1e}, estimate {largest:.1e} ({estimate.cause}),"
        f" {settings.space} of degree {V.ufl_element().degree} ({V.dofmap.index_map.size_global}),"
        f" {settings.steps} steps, {settings.regression}, {seconds:.1f} s{' refused' * refused}"
    )
    return outcome


def promises(outcomes):
    """Each promise, with its figure and whether it holds."""
    met = np.mean([o.error <= TOL and not o.refused for o in outcomes])
    claimed = max(o.error for o in outcomes if not o.refused)
    ratios = [o.estimate / o.error for o in outcomes if o.error > MEASURABLE]
    nodal = np.mean([o.space == "nodes" for o in outcomes])
    cost = f"{nodal:.0%} in all nodes, median {np.median([o.seconds for o in outcomes]):.1f} s"
    yield f"tol = {TOL:g} truly met: {met:.1%} ({cost})", met >= 0.95
    yield f"the largest error where it was claimed: {claimed:.1e}", claimed <= 2 * TOL
    least = f"least {min(ratios):.2f}, median {np.median(ratios):.2f}"
    yield f"estimate over error, in {len(ratios)} solves: {least}", min(ratios) >= 1 / 3


if __name__ == "__main__":
    conduct(__doc__, run, promises)
