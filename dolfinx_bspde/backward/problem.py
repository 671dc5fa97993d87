"""The equation, with no discretisation."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..stochastic.protocols import State
from ..support.arrays import Array
from ..support.callables import NamedCallable
from ..support.errors import InputError
from ..support.validation import instance
from .kernel import Call

FIELDS = ("q", "r", "grad_q", "grad_r")


class BrownianPath(NamedTuple):
    """The argument `path`: times (K,) from 0 to T, and w (K, M, 1)."""

    times: Array
    w: Array


class Pointwise:
    """A user's callable as an integrand that returns `width` fields."""

    def __init__(self, function: NamedCallable, width: int) -> None:
        self.function, self.names, self.width = function, function.names, width
        self.role = function.role

    def __call__(self, arguments: Mapping[str, Any], samples: int, points: int) -> Array:
        if "path" in arguments:
            times = np.linspace(0.0, arguments["t"], len(arguments["path"]))
            arguments = {**arguments, "path": BrownianPath(times, arguments["path"])}
        if self.width == 1:
            return self.function(arguments, (samples, points), axes=0)[None]
        return self.function(arguments, (self.width, samples, points), axes=1)

    def require_finite(self, values: Array, t: float) -> None:
        self.function.require_finite(values, t)

    def at_points(self, x: Array) -> Array:
        """The finite values (width, points) of a callable of x alone."""
        values = self({"x": x}, 1, x.shape[1])[:, 0]
        self.function.require_finite(values, None)
        return np.broadcast_to(values, (self.width, x.shape[1]))


@dataclass(frozen=True, eq=False)
class ProblemData:
    """The checked parts of an equation. `Problem` wraps it, and tells what they mean."""

    T: float
    state: State
    components: int
    coefficients: dict[str, object]
    terminal: Pointwise
    driver: Pointwise | None
    boundary: Pointwise | None
    embedding: Array | None = None  # takes the coefficients of a field `y` to the solution's modes

    @property
    def needs_gradients(self) -> bool:
        """Whether the driver names a gradient."""
        return self.driver is not None and any(n.startswith("grad_") for n in self.driver.names)

    def depends_on(self, field: str) -> bool:
        """Whether the driver depends on a field or its gradient."""
        return self.driver is not None and bool({field, f"grad_{field}"} & {*self.driver.names})

    def call(self, integrand: Pointwise, t: float, states: Array, **fields: Array) -> Call:
        """A call at some states, with fields (m, components[, noises], n) as users see them."""
        modal = {
            name: values.squeeze(
                tuple(a for a in range(1, values.ndim - 1) if values.shape[a] == 1)
            )
            for name, values in fields.items()
        }
        plain = self.state.arguments(states, self.T)
        if "y" in plain:
            y = plain.pop("y")
            modal["y"] = y if self.embedding is None else y @ self.embedding
        return Call.of(integrand, t, len(states), modal, plain)


def checked_coefficients(coefficients: Mapping[str, object] | None) -> dict[str, object]:
    """A copy of the user's coefficients, whose names must not hide an argument."""
    given = dict(instance("coefficients", coefficients or {}, Mapping, "a dict"))
    reserved = {"t", "x", "w", "state", "path", "y", "grad_y", "u", *FIELDS}
    for name in given:
        if not isinstance(name, str) or not name.isidentifier() or name in reserved:
            raise InputError(
                f"A key of coefficients must be a Python name other than"
                f" {', '.join(sorted(reserved))}, not {name!r}."
            )
    return given
