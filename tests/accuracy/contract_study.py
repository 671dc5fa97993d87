"""Prices seeded options with `tol` at the spot, and holds each against an independent price.

`python -m tests.accuracy.contract_study FIRST COUNT` prints the figures, and fails if a promise is
broken.
"""

import time
from dataclasses import dataclass

import numpy as np

import dolfinx_bspde as bspde
from tests.helpers.studies import COMM, conduct, say
from tests.reference.contracts import Contract

TOL = 1e-3


@dataclass
class Outcome:
    """The true relative error of the price."""

    error: float
    refused: bool
    seconds: float


def run(seed):
    contract, refused, start = Contract.drawn(seed), False, time.perf_counter()
    try:
        solution = contract.solve(COMM, TOL)
    except bspde.ToleranceError as error:
        solution, refused = error.solution, True
    seconds, estimate = time.perf_counter() - start, solution.estimate_error().initial.q
    outcome = Outcome(contract.error(solution), refused, seconds)
    name = f"{'Heston ' * bool(contract.variance)}{contract.kind}"
    say(
        f"{seed} {name} {'call' if contract.sign > 0 else 'put'}, T = {contract.T:.3g}: error"
        f" {outcome.error:.1e}, estimate {estimate:.1e}, {seconds:.1f} s{' refused' * refused}"
    )
    return outcome


def promises(outcomes):
    """Each promise, with its figure and whether it holds."""
    met = np.mean([o.error <= TOL and not o.refused for o in outcomes])
    claimed = max(o.error for o in outcomes if not o.refused)
    seconds = np.median([o.seconds for o in outcomes])
    yield f"tol = {TOL:g} truly met: {met:.1%} (median {seconds:.1f} s)", met >= 0.95
    yield f"the largest error where it was claimed: {claimed:.1e}", claimed <= 3 * TOL


if __name__ == "__main__":
    conduct(__doc__, run, promises)
