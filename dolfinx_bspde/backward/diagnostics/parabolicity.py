"""Refuses a term σ·grad r in the driver that the diffusion κ does not dominate.

Unless 2κ - σσᵀ is positive semidefinite, fine detail in x and the state grows without bound.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from ...space.reduction import scattered
from ...space.rule import Rule
from ...stochastic.level import Level
from ...support.arrays import Array
from ...support.errors import InputError
from ...support.parallel import collective
from ..equation.problem import ProblemData
from ..quadrature.checked import probes
from ..quadrature.kernel import Call, evaluate

OWN_DIFFUSION = "the basis's diffusion"
"""The name under which a rule holds it. No coefficient of the user's can have that name."""

_CHECKS = 8  # in a sweep
_POINTS, _STATES = 256, 8
_NUDGE = 1e-3  # of the gradients' size
_MARGIN = 1e-3  # of σσᵀ: a correlation of 1 is well posed, and differences are not exact
_ROUNDING = 1e-13  # of the driver's values


def diffusion_tensors(rule: Rule, call: Call | None) -> Array:
    """κ (Q, m or 1, gdim, gdim), from a call of the problem's diffusion or else the rule's own."""
    kappa = rule.data[OWN_DIFFUSION].T[:, None] if call is None else evaluate(rule, call)
    dim = len(rule.gradients)
    if kappa.size == kappa.shape[0] * kappa.shape[1]:
        return kappa.reshape(*kappa.shape[:2], 1, 1) * np.eye(dim)
    return kappa.reshape(*kappa.shape[:2], dim, dim)


class ParabolicityCheck:
    """Measures σ at some points and samples, now and then."""

    def __init__(self, problem: ProblemData, centres: Rule) -> None:
        self._problem, self._centres = problem, centres

    def verify(self, calls: Sequence[Call], level: Level) -> bool:
        """True, unless it raises. Collective."""
        problem, interval = self._problem, len(level.process.times) // _CHECKS + 1
        is_due = level.is_first or level.j % interval == 0
        if not (is_due and problem.driver and "grad_r" in problem.driver.names):
            return True
        if problem.diffusion is not None:
            calls = [*calls, problem.call(problem.diffusion, level.t, level.states)]
        (driver, *diffusion), points = probes(calls, level, _STATES), self._points
        with collective(level.comm), np.errstate(all="ignore"):
            kappa = diffusion_tensors(points, diffusion[0] if diffusion else None)[:, :, None]
            self._require_dominance(kappa, self._squared_slopes(driver, level.scale), level.t)
        return True

    @cached_property
    def _points(self) -> Rule:
        return scattered(self._centres, _POINTS)

    @cached_property
    def _tangents(self) -> Array:
        """Σ ∇φ ∇φᵀ over the rule's functions φ, (points, gdim, gdim)."""
        gradients = self._points.gradients
        return np.transpose([[(a * b).sum(axis=1) for a in gradients] for b in gradients])

    def _squared_slopes(self, call: Call, scale: float) -> Array:
        """σσᵀ (points, samples, components, gdim, gdim), for each component's own grad r."""
        points, problem = self._points, self._problem
        shape = len(points.gradients), problem.components, problem.state.noises
        size = abs(call.modal["r"]).max() + scale / np.sqrt(problem.T) or 1.0
        nudge = (
            _NUDGE
            * size
            * (
                np.sqrt(np.einsum("paa->", self._tangents) / len(points) / points.modes.shape[1])
                or 1.0
            )
        )
        slopes = np.empty((len(points), call.samples, *shape))
        for index in np.ndindex(shape):
            unit = np.zeros((*shape, len(points)))
            unit[index] = nudge
            unit = unit.reshape(shape[0], *(k for k in shape[1:] if k > 1), -1)
            up, down = (
                evaluate(replace(points, data=points.data | {"grad_r": s * unit}), call)[
                    ..., index[1]
                ]
                for s in (1, -1)
            )
            is_seen = abs(up - down) > _ROUNDING / _MARGIN * abs(up)
            slopes[:, :, *index] = np.where(is_seen, (up - down) / (2 * nudge), 0.0)
        slopes = np.nan_to_num(slopes, posinf=0.0, neginf=0.0)
        return np.einsum("pmack,pmbck->pmcab", slopes, slopes)

    def _require_dominance(self, tensors: Array, squares: Array, t: float) -> None:
        points, dim = self._points, squares.shape[-1]
        # On a surface, only the directions along it count.
        along = (self._tangents @ np.linalg.pinv(self._tangents, rtol=1e-12))[:, None, None]
        margins, directions = np.linalg.eigh(
            along @ (2 * tensors - (1 - _MARGIN) * squares) @ along
        )
        excess = (
            -margins[..., 0]
            - _MARGIN * np.einsum("...aa", squares)
            - _ROUNDING * abs(tensors).max()
        )
        if excess.max() > 0:
            worst = np.unravel_index(excess.argmax(), excess.shape)
            direction = directions[worst][:, 0]
            square = direction @ squares[worst] @ direction
            twice = margins[worst][0] + (1 - _MARGIN) * square
            x = np.array2string(points.data["x"][:dim, worst[0]], precision=3)
            raise InputError(
                "The diffusion κ does not dominate the driver's term σ·grad_r, so the equation is"
                f" ill-posed: at t = {t:.6g} and x = {x}, σ² = {square:.3g} exceeds 2κ ="
                f" {twice:.3g}. Raise the diffusion or lower σ; in a model of prices, a"
                " correlation must lie between -1 and 1."
            )
