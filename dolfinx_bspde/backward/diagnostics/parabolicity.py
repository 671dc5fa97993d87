"""Refuses a term σ·grad r in the driver that the diffusion κ does not dominate.

Unless 2κ - σσᵀ is positive semidefinite, fine detail in x and the state grows without bound.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ...space.reduction import scattered
from ...space.rule import Rule
from ...stochastic.level import Level
from ...support.arrays import Array
from ...support.errors import InputError
from ...support.parallel import collective
from ..equation.linearisation import COARSE_STEP, slopes
from ..equation.problem import ProblemData
from ..quadrature.checked import probes
from ..quadrature.kernel import Call, evaluate

OWN_DIFFUSION = "the basis's diffusion"
"""The name under which a rule holds it. No coefficient of the user's can have that name."""

_CHECKS = 8  # A sweep is checked so many times.
_POINTS, _STATES = 256, 8
# This share of σσᵀ is forgiven: a correlation of 1 is well posed, and differences are not exact.
_MARGIN = 1e-3
_ROUNDING = 1e-13  # An excess of this share of the largest diffusion is rounding.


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
        problem, size = self._problem, scale / np.sqrt(self._problem.T)
        sigma = slopes(problem, self._points, call, "grad_r", size, COARSE_STEP)
        return np.einsum("pmcack,pmcbck->pmcab", sigma, sigma)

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
