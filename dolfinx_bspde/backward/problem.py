"""The equation, with no discretisation."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from ..stochastic.chaos import WienerChaos
from ..stochastic.gaussian import Brownian
from ..stochastic.protocols import State
from ..support.arrays import Array
from ..support.callables import NamedCallable
from ..support.errors import InputError
from ..support.validation import instance, integer, positive
from .kernel import Call

_FIELDS = ("q", "r", "grad_q", "grad_r")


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


class Problem:
    """The equation dq = (A q + f(t, x, q, r)) dt + r dW with q(T) = q_T, where A = -Δ by default.

    The callables work on NumPy arrays and name what they need, in any order. For M samples and Q
    points, all broadcasts to (M, Q):

    - `t`: a float. `x`: (3, Q).
    - `q`, `r` (driver only): (M, Q), after an axis for components and, in r, one for noises, where
      there are several. `grad_q`, `grad_r`: the same, after an axis for the direction.
    - `w`: (M, 1), or (dim, M, 1) for several noises. `state`: (dim, M, 1).
    - `path` (terminal only, with `WienerChaos`): `path.times` (K,) and `path.w` (K, M, 1).
    - `y` (with `control.ForwardField`): (M, Q).
    - A key of `coefficients`: (Q,), after the axes of its own shape.

    Args:
        T: The final time.
        terminal: q_T.
        driver: f, or None for f = 0.
        state: The process on which the data depend; by default `Brownian()`.
        coefficients: Numbers, `Function`s or UFL expressions that the callables name.
        components: The number of unknown fields. The callables return a list of that length.
        boundary_values: q on the Dirichlet boundary, as a function of `x`. By default it is 0.
    """

    def __init__(
        self,
        T: float,
        terminal: Callable[..., Any],
        driver: Callable[..., Any] | None = None,
        *,
        state: State | None = None,
        coefficients: Mapping[str, Any] | None = None,
        components: int = 1,
        boundary_values: Callable[..., Any] | None = None,
    ) -> None:
        self.T = positive("T", T)
        self.components = integer("components", components)
        self.state = Brownian() if state is None else state
        instance("state", self.state, State, "a state such as Brownian()")
        self.coefficients = checked_coefficients(coefficients)
        known = ("t", "x", *self.state.names, *self.coefficients)
        with_path = (*known, "path") if isinstance(self.state, WienerChaos) else known
        self._terminal = Pointwise(NamedCallable("terminal", terminal, with_path), self.components)
        self._driver = None
        if driver is not None:
            function = NamedCallable("driver", driver, (*known, *_FIELDS))
            self._driver = Pointwise(function, self.components)

        self._boundary = None
        if boundary_values is not None:
            function = NamedCallable("boundary_values", boundary_values, ("x",))
            self._boundary = Pointwise(function, self.components)

    def _boundary_values(self, x: Array) -> Array:
        """The boundary values (components, points) of a problem that has them."""
        assert self._boundary is not None
        values = self._boundary({"x": x}, 1, x.shape[1])[:, 0]
        self._boundary.function.require_finite(values, None)
        return np.broadcast_to(values, (self.components, x.shape[1]))

    @property
    def _needs_gradients(self) -> bool:
        return self._driver is not None and any(n.startswith("grad_") for n in self._driver.names)

    def _names(self, field: str) -> bool:
        """Whether the driver depends on a field or its gradient."""
        return self._driver is not None and bool({field, f"grad_{field}"} & {*self._driver.names})

    def _call(self, integrand: Pointwise, t: float, states: Array, **fields: Array) -> Call:
        """A call at some states, with fields (m, components[, noises], n) as users see them."""
        modal = {
            name: values.squeeze(
                tuple(a for a in range(1, values.ndim - 1) if values.shape[a] == 1)
            )
            for name, values in fields.items()
        }
        plain = self.state.arguments(states, self.T)
        if "y" in plain:
            modal["y"] = plain.pop("y")
        return Call.of(integrand, t, len(states), modal, plain)


def checked_coefficients(coefficients: Mapping[str, Any] | None) -> dict[str, Any]:
    """A copy of the user's coefficients, whose names must not hide an argument."""
    given = dict(instance("coefficients", coefficients or {}, Mapping, "a dict"))
    reserved = {"t", "x", "w", "state", "path", "y", "grad_y", "u", *_FIELDS}
    for name in given:
        if not isinstance(name, str) or not name.isidentifier() or name in reserved:
            raise InputError(
                f"A key of coefficients must be a Python name other than"
                f" {', '.join(sorted(reserved))}, not {name!r}."
            )
    return given
