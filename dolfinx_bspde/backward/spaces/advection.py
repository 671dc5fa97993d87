"""The driver's linear part b·grad q in the modes, which preconditions the implicit equation."""

import numpy as np

from ...space.rule import Rule
from ...support.arrays import Array
from ...support.parallel import collective, total
from ..equation.linearisation import common_part, slopes
from ..equation.problem import ProblemData
from ..quadrature.kernel import Call


def advection_matrix(problem: ProblemData, rule: Rule, call: Call, scale: float) -> Array:
    """B = ∫ φ_k (b_ij·∇φ_l) dx, with the axes (i, k, j, l), for components i and j. Collective.

    b is the part of ∂f/∂(grad q) that all samples of the call have, which all ranks pass alike.
    """
    with collective(rule.comm):
        found = slopes(problem, rule, call, "grad_q", scale)
    b = common_part(found, 1)
    weighted = rule.weights[:, None, None, None] * b.mT
    trials = weighted @ rule.gradients.swapaxes(0, 1)[:, None]
    return total(rule.comm, np.tensordot(rule.tests, trials, (0, 0))).swapaxes(0, 1)


def inverse_derivative(gain: Array, matrix: Array) -> Array | None:
    """(1 + G B)⁻¹ for the diagonal (d,) of G and B (d, d), unless B outgrows a step.

    With such a B, the inverse would lead the iteration to a root that is not stable.
    """
    roots = np.sqrt(gain)
    scaled = np.eye(len(gain)) + roots[:, None] * matrix * roots
    try:
        np.linalg.cholesky(scaled + scaled.T)
    except np.linalg.LinAlgError:
        return None
    return roots[:, None] * np.linalg.inv(scaled) / roots
