"""Solves seeded random problems of many Gaussian factors, and holds them against exact solutions.

`python -m tests.accuracy.noise_study FIRST COUNT` prints the figures, and fails if a promise is
broken.
"""

import time

import numpy as np

import dolfinx_bspde as bspde
from tests.helpers.studies import COMM, conduct, say
from tests.reference.random_noises import RandomNoises

TOL = 2e-2


def run(seed):
    """The larger true error of q and r, its estimate, and whether `tol` was refused."""
    case, refused, start = RandomNoises(seed), False, time.perf_counter()
    basis = bspde.eigenbasis(bspde.domains.interval(COMM, length=np.pi, h=0.3), 1)
    try:
        solution = bspde.solve(case.problem, basis, tol=TOL)
    except bspde.ToleranceError as error:
        solution, refused = error.solution, True
    seconds, estimate = time.perf_counter() - start, solution.estimate_error()
    error, estimated = max(solution.error(q=case.q, r=case.r)), max(estimate.q, estimate.r)
    say(
        f"{seed} {case.name}: error {error:.1e}, estimate {estimated:.1e} ({estimate.cause}),"
        f" {solution.settings.regression}, {seconds:.1f} s{' refused' * refused}"
    )
    return error, estimated, refused


def promises(outcomes):
    """Each promise, with its figure and whether it holds."""
    errors, estimates, refused = map(np.array, zip(*outcomes, strict=True))
    met, claimed = np.mean((errors <= TOL) & ~refused), errors[~refused].max(initial=0.0)
    least = (estimates / errors).min()
    yield f"tol = {TOL:g} truly met: {met:.1%} ({refused.sum()} refused)", met >= 0.75
    yield f"the largest error where it was claimed: {claimed:.1e}", claimed <= 2 * TOL
    yield f"estimate over error: least {least:.2f}", least >= 1 / 3


if __name__ == "__main__":
    conduct(__doc__, run, promises)
