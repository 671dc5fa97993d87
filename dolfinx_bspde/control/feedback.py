"""The controls that can act on the forward equation."""

from dataclasses import dataclass

import numpy as np

from ..stochastic.fit import Fit
from ..support.arrays import Array
from .terms import Arguments, Formula, Term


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
