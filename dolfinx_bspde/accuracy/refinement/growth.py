"""A bound for how much the driver can amplify an error.

If the error e of q obeys the linearised equation, whose driver is f_q e + f_r·ρ with the error ρ of
r, then E‖e‖² grows backward in time no faster than at the rate 2 (s - λ). Here λ is the operator's
lowest eigenvalue, and s is the largest value of -f_q + |f_r|² / 2 over x and the states.
"""

import numpy as np

from ...backward.linearisation import slopes
from ...support.arrays import Array
from ...support.parallel import collective, least
from ..norms import thinned
from ..result import SweepResult

_TIMES, _STATES = 8, 5  # at which s is measured, in every cell


def growth_rates(result: SweepResult, times: Array) -> Array:
    """max(s, 0) at these times, for s = max(-f_q + |f_r|² / 2) over x and states. Collective."""
    problem, trajectory = result.source.problem, result.trajectory
    if problem.driver is None or not {"q", "r"} & {*problem.driver.names}:
        return np.zeros(len(times))
    centres, law = result.source.tables.centres, trajectory.law
    levels = np.unique(np.linspace(0, len(law.times) - 2, _TIMES).astype(int))
    scale, rates = max(trajectory.q[j].magnitude() for j in levels), []
    with collective(centres.comm):
        for j in levels.tolist():
            states = thinned(law.points(j), _STATES, j)[0]
            q, r = trajectory.q[j](states), trajectory.r[j](states)
            call = problem.call(problem.driver, float(law.times[j]), states, q=q, r=r)
            in_q = slopes(problem, centres, call, "q", scale)
            in_r = slopes(problem, centres, call, "r", scale / np.sqrt(problem.T))
            form = np.einsum("pmilk,pmjlk->pmij", in_r, in_r) / 2 - (in_q + in_q.mT) / 2
            # Gershgorin's bound for the largest eigenvalue, which is exact for one component.
            diagonal = np.einsum("pmii->pmi", form)
            rates.append((abs(form).sum(axis=3) - abs(diagonal) + diagonal).max(initial=0.0))
    return np.interp(times, law.times[levels], -least(centres.comm, -np.array(rates)))
