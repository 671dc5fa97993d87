"""The forward equation, with no discretisation, and the controls that can act on it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..backward.problem import Pointwise, checked_coefficients
from ..stochastic.fit import Fit
from ..support.arrays import Array
from ..support.callables import NamedCallable
from ..support.validation import integer, positive
from .terms import Arguments, Formula, Term


class HeatEquation:
    """dy = (-A y + b(t, x, y, u)) dt + g(t, x, y, u) dW, with y = 0 on the Dirichlet boundary.

    A is the operator of the eigenbasis, -Δ by default. The callables name what they need of `t`,
    `x`, `y`, `u` and the keys of `coefficients`, shaped as for `Problem`.

    Args:
        T: The final time.
        initial: y(0), a function of `x` and the coefficients.
        drift: b. By default it is u.
        noise: g; with several noises, a list of one entry for each. By default it is 0.
        noises: The number of Brownian motions.
        coefficients: Numbers, `Function`s or UFL expressions that the callables name.
    """

    def __init__(
        self,
        T: float,
        initial: Callable[..., Any],
        drift: Callable[..., Any] | None = None,
        noise: Callable[..., Any] | None = None,
        *,
        noises: int = 1,
        coefficients: Mapping[str, Any] | None = None,
    ) -> None:
        self.T, self.noises = positive("T", T), integer("noises", noises)
        self.coefficients = checked_coefficients(coefficients)
        self._initial = self._term("initial", initial)
        self._drift = self._term("drift", (lambda u: u) if drift is None else drift, "y", "u")
        noise = (lambda: 0.0) if noise is None else noise
        self._noise = self._term("noise", noise, "y", "u", width=self.noises)

    def _term(
        self, role: str, function: Callable[..., Any], *fields: str, width: int = 1
    ) -> Pointwise:
        return Pointwise(
            NamedCallable(role, function, ("t", "x", *fields, *self.coefficients)), width
        )


@dataclass(frozen=True)
class Constraint:
    """Where a control acts, and between which values."""

    lower: float = -np.inf
    upper: float = np.inf
    region: str | None = None  # the name of its indicator among the coefficients

    def applied(self, control: Term) -> Formula:
        """The control, clipped and cut off."""

        def constrained(arguments: Arguments, samples: int, points: int) -> Array:
            u = control(arguments, samples, points)
            if np.isfinite([self.lower, self.upper]).any():
                u = u.clip(self.lower, self.upper)
            return u * arguments[self.region] if self.region else u

        return Formula(
            "control", [control], constrained, names=[self.region] if self.region else []
        )


@dataclass(frozen=True)
class Control:
    """A pointwise formula for u. It may name an adjoint field q, which is a function of y.

    Attributes:
        times, adjoint: q is given by the fit of the last of these times that is not after t.
    """

    formula: Term
    times: Array | None = None
    adjoint: list[Fit] | None = None

    def fields(self, t: float, y: Array) -> dict[str, Array]:
        """The modal coefficients that the formula may need, for coefficients y (m, n)."""
        if self.times is None or self.adjoint is None:
            return {"y": y}
        j = np.searchsorted(self.times, t + 1e-12 * self.times[-1], side="right") - 1
        return {"y": y, "q": self.adjoint[j](y)}

    def inserted(self, role: str, *terms: Term, width: int = 1) -> Formula:
        """The terms, one after another, with this control for their u."""
        needs_u = any("u" in term.names for term in terms)

        def values(arguments: Arguments, samples: int, points: int) -> Array:
            if needs_u:
                u = self.formula(arguments, samples, points)[0]
                arguments = {**arguments, "u": np.broadcast_to(u, (samples, points))}
            parts = [term(arguments, samples, points) for term in terms]
            if len(parts) == 1:
                return parts[0]
            sizes = [(getattr(term, "width", 1), samples, points) for term in terms]
            return np.concatenate(
                [np.broadcast_to(*pair) for pair in zip(parts, sizes, strict=True)]
            )

        return Formula(role, [*terms, *[self.formula] * needs_u], values, width=width)


NO_CONTROL = Control(Formula("control", [], lambda *_: np.zeros((1, 1, 1))))
