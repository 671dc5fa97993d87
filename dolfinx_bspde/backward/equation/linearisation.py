"""The driver's partial derivatives at the points of a rule, by finite differences."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from ...space.rule import Rule
from ...support.arrays import Array, row_norms
from ..quadrature.kernel import Call, evaluate
from .problem import ProblemData

# A one-sided difference needs a relative step of about the root of the rounding error.
_NUDGE = 1e-7


def slopes(problem: ProblemData, rule: Rule, call: Call, name: str, scale: float) -> Array:
    """∂f/∂field at the rule's points, for the field "q", "r" or "grad_q". A NaN counts as 0.

    The result has the shape (Q, m, components, ...), where the last axes are (components,) for q,
    (components, noises) for r, and (gdim, components) for grad q. `scale` is the size of that
    field's coefficients, for where the call's own vanish. Run it inside `collective`.
    """
    is_gradient = name == "grad_q"
    axes = (problem.components, problem.state.noises) if name == "r" else (problem.components,)
    leading = (len(rule.gradients),) * is_gradient
    result = np.zeros((len(rule), call.samples, problem.components, *leading, *axes))
    if name not in call.integrand.names or not call.samples:
        return result
    tables = rule.gradients if is_gradient else [rule.modes]
    size = row_norms(call.modal[name.removeprefix("grad_")]).max() + scale
    largest = max(max(table.max(), -table.min()) for table in tables) if len(rule) else 0.0
    nudge = _NUDGE * (size * largest or 1.0)
    base = evaluate(rule, call)
    for index in np.ndindex(*leading, *axes):
        added = np.zeros((*leading, *axes, len(rule)))
        added[index] = nudge
        added = added.reshape(*leading, *(k for k in axes if k > 1), len(rule))
        with np.errstate(all="ignore"):
            moved = evaluate(replace(rule, data=rule.data | {name: added}), call)
            result[:, :, :, *index] = (moved - base) / nudge
    return np.nan_to_num(result, posinf=0.0, neginf=0.0)


def directional_derivatives(
    function: Callable[[Array, Array], Array],
    alpha: Array,
    beta: Array,
    directions: Sequence[tuple[Array, Array]],
    steps: Array,
) -> Array:
    """The derivatives (directions, m, k) of a function of the coefficients of q and r.

    The function is called once, with the m samples and then their copies for each direction, and
    returns (rows, k). `steps` (m,) are the lengths of the differences.
    """
    moved = (
        np.concatenate([field, *(field + (steps * change.T).T for change in changes)])
        for field, changes in zip((alpha, beta), zip(*directions, strict=True), strict=True)
    )
    values = function(*moved)
    values = values.reshape(1 + len(directions), len(alpha), values.shape[1])
    with np.errstate(all="ignore"):
        return (values[1:] - values[0]) / steps[:, None]
