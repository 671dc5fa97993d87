"""Adds to a basis the functions in which its error lies: the responses to its residual.

The response to a load ρ is the solution δ of (A + b·∇ + σ) δ = ρ. Here A is the operator, b the
driver's velocity, and σ the fastest rate that matters. δ is about the error that ρ causes within
the time 1 / σ. The responses to the responses span a block Krylov space, which holds its later
course.

This only finds directions. How large the error along them is, a sweep in the larger basis tells.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...backward.result.compression import ritz_basis, subspace_of
from ...backward.result.fields import SweepResult
from ...backward.result.norms import Errors
from ...space.basis import BasisData
from ...space.resolvent import mass_solve
from ...support.arrays import Array
from .growth import growth_factors
from .residual import Residual
from .snapshots import Snapshots
from .velocity import shared_velocity

_FINEST = 1e-10  # A residual below this share of the solution is rounding, whatever may amplify it.
# The first stage keeps this share of the largest response. A round seldom gains more.
_ROUGH = 3e-3
_UNNOTICED = 0.3  # This share more of an error would not change what is made of it.


class Effort(NamedTuple):
    """How closely an enrichment looks.

    Attributes:
        precision: The relative error in the solution that what it leaves out may cause.
        depth, width: The most blocks of the Krylov space, and the most functions in each.
        share: Responses below this share of the largest are left out too, whatever the precision.
    """

    precision: float
    depth: int
    width: int
    share: float = 0.0

    def stages(self) -> tuple["Effort", "Effort"]:
        """First the largest responses alone, and then all.

        Far from the solution, all would be hundreds of functions that change nothing.
        """
        return self._replace(share=_ROUGH), self._replace(share=0.0)

    def settles(self, error: float, left_out: float) -> bool:
        """Whether an error that was measured stands, whatever the responses left out may add."""
        return left_out <= max(self.precision, _UNNOTICED * error)


class Enrichment(NamedTuple):
    """A basis, which is the given one if no response counts.

    Attributes:
        left_out: A bound for the relative error that the responses which it lacks may cause.
    """

    basis: BasisData
    left_out: float


class Responses(NamedTuple):
    """The solves and rates of the functions in which errors are sought.

    Attributes:
        solve: Applies (A + b·∇ + σ)⁻¹, at least roughly.
        project: Takes loads to the functions that have them.
        typical_rate, slowest_rate: How fast such functions decay.
    """

    solve: Callable[[Array], Array]
    project: Callable[[Array], Array]
    typical_rate: float
    slowest_rate: float

    @classmethod
    def beyond_modes(cls, result: SweepResult) -> "Responses":
        """For the functions of the result's own finite elements that its modes lack."""
        basis, elements = result.source.basis, result.source.elements
        rates = result.source.tables.rates[: len(basis)]
        # What eigenfunctions leave out decays at least as fast as they do.
        typical, slowest = rates[[len(rates) // 4, 0] if basis.is_adapted else [-1, -1]]

        def solve(loads: Array) -> Array:
            if elements.velocity is None and result.source.problem.is_advected:
                elements.advect(shared_velocity(result))
            return elements.solver(loads)

        return cls(
            solve,
            lambda loads: mass_solve(basis.matrices, loads),
            typical,
            slowest,
        )


def error_scales(snapshots: Snapshots, sizes: Errors, rates: Array) -> Array:
    """The errors (times, K) that may grow to the solution's `sizes`, at any earlier time or at 0.

    `rates` are those of their growth, net of the operator's decay, at the snapshots' times.
    """
    whole, initial = (np.where(snapshots.is_r, r, q) for q, r in (sizes[:2], sizes[2:]))
    at_most, at_0 = (growth_factors(s, snapshots.times)[:, None] for s in (rates.clip(0), rates))
    return np.minimum(whole / at_most, initial / at_0)


def scaled_residual(
    result: SweepResult, snapshots: Snapshots, scales: Array, precision: float
) -> Residual:
    """The residual in units of `scales`, as far as rounding lets it be known to the precision."""
    sizes = np.array([fit.magnitude() for fit in result.trajectory.q])
    floor = _FINEST * np.interp(snapshots.times, result.trajectory.law.times, sizes)[:, None]
    return Residual(result, snapshots, np.maximum(scales, floor / precision).clip(1e-100))


def enriched_basis(
    result: SweepResult,
    snapshots: Snapshots,
    scales: Array,
    until: float,
    effort: Effort,
    responses: Responses,
) -> Enrichment:
    """The result's basis with the responses that may cause more than the precision. Collective.

    All loads are in units of `scales`, from `error_scales`. A load ρ of the equation causes an
    error of about τ ‖ρ‖, where τ is the time in which a typical function decays, or T. A part e of
    q_T causes one of ‖e‖ exp(-λ (T - until)), for the slowest rate λ.
    """
    basis, shift, T = result.source.basis, result.source.elements.shift, snapshots.times[-1]
    residual = scaled_residual(result, snapshots, scales, effort.precision)
    space, least = subspace_of(basis), effort.precision

    # Errors count up to `until`, and a persistent load builds its response up for a while.
    lasting = max(np.exp(-responses.slowest_rate * (T - until)), 1e-100)
    memory = T / max(1.0, responses.typical_rate * T)
    terminal, in_terminal = residual.of_terminal_value(least / lasting)
    # A load ρ with the response δ also shifts the solution's rate of decay by ρ δ, until T.
    equation, in_equation = residual.of_equation(min(least / memory, (least / memory / T) ** 0.5))
    feedback = 1 + in_equation * T
    cut = max(least, effort.share * lasting * in_terminal)
    if terminal.shape[1]:
        space.add(responses.project(lasting * terminal), cut, effort.width)
    loads = np.c_[shift * lasting * terminal, (1 + shift * memory) * equation]
    smallest = space.add_responses(
        responses.solve, shift, loads, least / feedback, effort.depth, effort.width, effort.share
    )
    bound = float(np.hypot(lasting * in_terminal, memory * in_equation * feedback))
    left_out = min(bound, max(cut, smallest))
    return Enrichment(ritz_basis(basis, space) if len(space) > len(basis) else basis, left_out)
