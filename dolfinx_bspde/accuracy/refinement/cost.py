"""Models of the time that a solve takes in either space, by which `space="auto"` chooses.

They count operations and measure nothing, so that the choice is the same in every run. The
constants are seconds on one core of an AMD EPYC. Only their ratios matter.
"""

import numpy as np

from ...space.reduction import expected_size
from ...support.arrays import row_norms
from ..solution import SolutionData

_STEP = 3e-3  # the overhead of a step
_POINT = 2e-8  # a typical driver at one point
_PRODUCT = 1.5e-10  # the products with one mode there
_TABLE = 1e-7  # to tabulate one mode at one point, and to train a reduced rule on it
_ROUND = 0.2  # the overhead of a residual
_SOLVE = 4e-9  # times N^1.25 for N unknowns, and twice that in 3-D: one sparse solve
_FACTORISATION = 80  # in solves
_SOLVES, _CALLS = 6, 3  # in a nodal step, and calls of the driver in any
_ROUND_SWEEPS = 4  # the round's own, and those that it is compared with
_SEARCH_SWEEPS = 6  # as many as a nodal search for `tol` and its estimate cost
_ERROR_CONSTANT = 0.04  # a nodal step errs by this times (λ h)³ in a mode that decays at the rate λ
_MOST_DECAY = 9.0  # λ T: errors are not relative to a solution that has decayed further


def round_seconds(solution: SolutionData, modes: int) -> float:
    """The time of a round of enrichment that reaches so many modes. Collective."""
    points, tables, settings = _points(solution), _tables(solution), solution.settings
    dim = solution.basis.V.mesh.topology.dim
    problem = solution.require_source("").problem
    reduced = points if problem.obstacle else min(points, 2 * expected_size(modes, dim))
    sample = _CALLS * problem.components * reduced * (_POINT + _PRODUCT * modes * tables)
    sample += _PRODUCT * 10 * modes**3 * problem.has_random_matrices
    sweep = settings.steps * (_STEP + settings.samples * sample)
    setup = _ROUND + modes * (_TABLE * points * tables + _solve_seconds(solution))
    return setup + _ROUND_SWEEPS * sweep


def nodal_seconds(solution: SolutionData, steps: float, has_tol: bool) -> float:
    """The time of a solve of the same problem in all unknowns. Collective."""
    problem = solution.require_source("").problem
    solves = _SOLVES * problem.components
    if problem.diffusion is not None and problem.is_random(problem.diffusion):
        solves += _FACTORISATION if solution.basis.V.mesh.topology.dim > 1 else _SOLVES
    calls = _CALLS * problem.components * _points(solution) * _tables(solution) * _POINT
    sample = solves * _solve_seconds(solution) + calls
    return steps * (_STEP + solution.settings.samples * sample) * (_SEARCH_SWEEPS if has_tol else 1)


def nodal_steps(solution: SolutionData, goal: float) -> float:
    """The steps that a nodal sweep needs for the operator alone, which modes integrate exactly.

    The solution is taken to decay at the rate of its Rayleigh quotient at t = 0.
    """
    squares = row_norms(solution.trajectory.q[0].coefficients.T) ** 2
    rate = solution.rates @ squares / (squares.sum() + 1e-300)
    decay = min(rate * solution.settings.times[-1], _MOST_DECAY)
    return solution.basis.comm.bcast(float(np.sqrt(_ERROR_CONSTANT * decay**3 / goal)))


def _points(solution: SolutionData) -> int:
    return solution.basis.comm.allreduce(
        len(solution.require_source("").elements.points[0].weights)
    )


def _tables(solution: SolutionData) -> int:
    """The values, and each direction of a gradient."""
    needs_gradients = solution.require_source("").problem.needs_gradients
    return 1 + needs_gradients * solution.basis.V.mesh.geometry.dim


def _solve_seconds(solution: SolutionData) -> float:
    V = solution.basis.V
    return _SOLVE * V.dofmap.index_map.size_global**1.25 * (1 + (V.mesh.topology.dim == 3))
