"""The forward equation, with no discretisation."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import partial

from ..backward.problem import checked_coefficients
from ..backward.terms import Pointwise
from ..interface.types import Coefficient
from ..support.callables import NamedCallable, UserFunction
from ..support.validation import instance, integer, positive


@dataclass(frozen=True, eq=False)
class HeatData:
    """The checked parts of a forward equation. `HeatEquation` wraps it."""

    T: float
    noises: int
    coefficients: dict[str, object]
    initial: Pointwise
    drift: Pointwise
    noise: Pointwise

    def term(self, role: str, function: UserFunction, *fields: str, width: int = 1) -> Pointwise:
        """A further callable of t, x, the equation's coefficients and these fields."""
        return _term(self.coefficients, role, function, *fields, width=width)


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
        initial: UserFunction,
        drift: UserFunction | None = None,
        noise: UserFunction | None = None,
        *,
        noises: int = 1,
        coefficients: Mapping[str, Coefficient] | None = None,
    ) -> None:
        self.T, self.noises = positive("T", T), integer("noises", noises)
        self.coefficients = checked_coefficients(coefficients)
        term = partial(_term, self.coefficients)
        self._data = HeatData(
            self.T,
            self.noises,
            self.coefficients,
            term("initial", initial),
            term("drift", (lambda u: u) if drift is None else drift, "y", "u"),
            term("noise", (lambda: 0.0) if noise is None else noise, "y", "u", width=self.noises),
        )


def unwrap_equation(equation: HeatEquation) -> HeatData:
    """The data of a user's argument `equation`."""
    return instance("equation", equation, HeatEquation, "a HeatEquation")._data  # noqa: SLF001


def _term(
    coefficients: Iterable[str], role: str, function: UserFunction, *fields: str, width: int = 1
) -> Pointwise:
    return Pointwise(NamedCallable(role, function, ("t", "x", *fields, *coefficients)), width)
