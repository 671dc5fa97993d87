"""The controls that can act on the forward equation."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...backward.quadrature.kernel import Call, Integrand
from ...stochastic.fit import Fit
from ...stochastic.protocols import Regression
from ...stochastic.trajectory import locate
from ...support.arrays import Array
from .actuation import AMOUNTS, Actuation
from .terms import Arguments, Formula, Term

type Amounts = Callable[[float, Array, Array], Array]
"""The actuators' (m, actuators), before any bounds, from t and the coefficients of y and q."""


class Adjoint(NamedTuple):
    """q's coefficients as a function of y's: a fit at each time, and linear in between."""

    times: Array
    fits: list[Fit]
    regression: Regression

    def __call__(self, t: float, y: Array) -> Array:
        """With 0 for any boundary modes."""
        q, n = np.zeros_like(y), self.fits[0].shape[0]
        for j, weight in locate(self.times, t):
            q[:, :n] += weight * self.fits[j](y[:, :n])
        return q


@dataclass(frozen=True)
class Control:
    """A rule for u.

    Attributes:
        free: u at each point before the actuation's bounds. It may name `q`. Actuators have
            `amounts` in its place.
        overlap: If the adjoint has other modes than y: their products, (y's, the adjoint's).
    """

    free: Term | None
    actuation: Actuation = Actuation()  # noqa: RUF009
    adjoint: Adjoint | None = None
    amounts: Amounts | None = None
    overlap: Array | None = None

    @property
    def formula(self) -> Formula:
        """u at each point."""
        return self.actuation.applied(self.free)

    def within(self, actuation: Actuation) -> "Control":
        """Also within these bounds and that region, and with those actuators."""
        own = self.actuation
        if self.free is not None:
            return replace(self, free=self.formula, actuation=actuation)
        lower, upper = actuation.clipped(np.array([own.lower, own.upper])).tolist()
        return replace(self, actuation=replace(actuation, lower=lower, upper=upper))

    def arguments(
        self, t: float, y: Array, q: Array | None = None
    ) -> tuple[dict[str, Array], dict[str, Array]]:
        """The modal and the plain ones, for y (m, n + p), and q if it is not the adjoint's."""
        own_y, modal = y if self.overlap is None else y @ self.overlap, {"y": y}
        if q is None and self.adjoint is not None:
            q = self.adjoint(t, own_y)
        if q is not None:
            modal["q"] = q if self.overlap is None else q @ self.overlap.T
        if self.amounts is None:
            return modal, {}
        amounts = self.amounts(t, own_y, own_y if q is None else q)
        return modal, {AMOUNTS: self.actuation.clipped(amounts)}

    def call(
        self, term: Integrand, t: float, y: Array, q: Array | None = None, **more: Array
    ) -> Call:
        """A term of y, q and u, with any more plain arguments."""
        needs_control = bool({"q", AMOUNTS} & {*term.names})
        modal, plain = self.arguments(t, y, q) if needs_control else ({"y": y}, {})
        return Call.of(term, float(t), len(y), modal, plain | more)

    def inserted(self, role: str, term: Term, is_idle: bool = False) -> Formula:
        """The term with this control for its u; or with 0, if the control acts elsewhere."""
        u = self.formula if "u" in term.names and not is_idle else None

        def values(arguments: Arguments, samples: int, points: int) -> Array:
            given = 0.0 if u is None else u(arguments, samples, points)[0]
            return term(
                {**arguments, "u": np.broadcast_to(given, (samples, points))}, samples, points
            )

        return Formula(role, [term, u] if u else [term], values, width=getattr(term, "width", 1))


NO_CONTROL = Control(Formula("control", [], lambda *_: np.zeros((1, 1, 1))))
