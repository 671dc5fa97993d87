"""A control problem's costs and constraints, and the derivatives that the adjoint needs."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..backward.kernel import Call, integrals
from ..backward.terms import Pointwise
from ..geometry.tags import find_group
from ..space.basis import BasisData
from ..space.materials import indicator
from ..space.rule import Rule
from ..support.arrays import Array
from ..support.callables import UserFunction
from ..support.errors import InputError
from .equation import HeatData
from .feedback import Constraint, Control
from .terms import Arguments, Formula, Term, difference_quotient

_SOME_CONTROL = 0.7  # neither 0 nor 1, at which a wrong derivative may be right
_DERIVATIVE_GAP = 1e-3  # central differences are better than this, even across a kink
_FAR_CONTROLS = (-1e-2, 30.0)  # a small and a large one, of either sign
_AFFINE_GAP = 1e-5  # rounding, magnified by the small control


class Objective:
    """The checked parts of a control problem. `ControlProblem` wraps it.

    Attributes:
        slopes: The derivatives in y of the drift, the noise and the two costs.
    """

    def __init__(
        self,
        equation: HeatData,
        nu: float,
        target: UserFunction | None,
        costs: Mapping[str, UserFunction],
        region: object,
        bounds: tuple[float, float],
        derivatives: Mapping[str, UserFunction],
    ) -> None:
        self.equation, self.nu, self._region = equation, nu, region
        # No user's coefficient can have this name, nor can another region's.
        key = None if region is None else f"in region {region!r}"
        self.constraint = Constraint(*bounds, region=key)
        if "u" not in equation.drift.names or "u" in equation.noise.names:
            raise InputError("For optimal control, the drift must name u and the noise must not.")
        if target is not None and len(costs) == 2:
            raise InputError("target serves the default costs only. Write it into your own.")

        goal = equation.term("target", (lambda: 0.0) if target is None else target)
        gap = Formula("target", [goal], lambda a, *size: a["y"] - goal(a, *size), names=["y"])
        tracking = Formula("target", [gap], lambda *at: gap(*at) ** 2 / 2)
        given = {"drift": equation.drift, "noise": equation.noise}
        given |= {role: equation.term(role, cost, "y") for role, cost in costs.items()}
        self._terms: dict[str, Term] = {
            "running_cost": tracking,
            "terminal_cost": tracking,
            **given,
        }
        self._differences = {role: difference_quotient(term) for role, term in given.items()}
        self._supplied: dict[str, Pointwise] = {}
        for role, function in derivatives.items():
            if role not in given:
                raise InputError(f"derivatives may name {', '.join(given)}, not {role!r}.")
            fields = ("y", "u") if role == "drift" else ("y",)
            label = f"derivatives[{role!r}]"
            self._supplied[role] = equation.term(label, function, *fields, width=given[role].width)
        self.slopes: dict[str, Term] = {"running_cost": gap, "terminal_cost": gap}
        self.slopes |= {**self._differences, **self._supplied}

    def coefficients(self, basis: BasisData) -> dict[str, Any]:
        """What the tables must hold besides the equation's coefficients. Collective."""
        if self.constraint.region is None:
            return {}
        data, dim = basis.mesh_data, basis.V.mesh.topology.dim
        keys = self._region if isinstance(self._region, list | tuple) else [self._region]
        if not keys or any(map(callable, keys)):
            raise InputError(
                "region must be cell tags or group names. For another shape, multiply u by a"
                " function of x in the drift."
            )
        cells = np.concatenate([find_group(data, dim, key, "region") for key in keys])
        return {self.constraint.region: indicator(data.mesh, cells)}

    def minimiser(self) -> Formula:
        """The u = -q ∂b/∂u / ν that minimises the Hamiltonian, before any constraint."""
        gain = _secant(self.equation.drift, 1.0)

        def control(arguments: Arguments, samples: int, points: int) -> Array:
            return gain(arguments, samples, points) / -self.nu * arguments["q"]

        return Formula("drift", [gain], control, names=["q"])

    def cost(self, control: Control, times: Array, j: int, y: Array) -> Call:
        """What the j-th time adds: u is constant over a step, and the rest is a trapezoid."""
        running, final = self._terms["running_cost"], self._terms["terminal_cost"]
        is_last, weight = j == len(times) - 1, trapezoid_weight(times, j)

        def integrand(*at: Any) -> Array:
            if is_last:
                return weight * running(*at) + final(*at)
            return (
                weight * running(*at)
                + (times[j + 1] - times[j]) * self.nu / 2 * control.formula(*at) ** 2
            )

        formula = Formula("The cost", [running, final if is_last else control.formula], integrand)
        return Call.of(formula, float(times[j]), len(y), control.fields(float(times[j]), y), {})

    def check_derivatives(self, rule: Rule, t: float, y: Array) -> None:
        """Compare with differences at the coefficients y (m, n), the same on all ranks."""
        for role, supplied in self._supplied.items():
            pair = (
                _at_control(supplied, _SOME_CONTROL),
                _at_control(self._differences[role], _SOME_CONTROL),
            )
            if (gap := _relative_gap(rule, t, y, *pair)) > _DERIVATIVE_GAP:
                raise InputError(
                    f"derivatives[{role!r}] differs from finite differences of {role} in y by"
                    f" {gap:.1%} at t = {t:.6g}. Correct it, or leave it out."
                )
        # The slope that `minimiser` takes between 0 and 1 must hold at other controls too.
        drift = self.equation.drift
        for u in _FAR_CONTROLS:
            if _relative_gap(rule, t, y, _secant(drift, 1.0), _secant(drift, u)) > _AFFINE_GAP:
                raise InputError("For optimal control, the drift must be affine in u.")


def _at_control(term: Term, u: float) -> Formula:
    def values(arguments: Arguments, samples: int, points: int) -> Array:
        return term({**arguments, "u": np.broadcast_to(u, (samples, points))}, samples, points)

    return Formula("drift", [term], values)


def _secant(drift: Term, u: float) -> Formula:
    """The drift's slope between the controls 0 and u."""
    on, off = _at_control(drift, u), _at_control(drift, 0.0)
    return Formula("drift", [drift], lambda *at: (on(*at) - off(*at)) / u)


def trapezoid_weight(times: Array, j: int) -> float:
    """The weight of the j-th time in the trapezoidal rule."""
    return float(times[min(j + 1, len(times) - 1)] - times[max(j - 1, 0)]) / 2


def _relative_gap(rule: Rule, t: float, y: Array, first: Term, second: Term) -> float:
    def sizes(arguments: Arguments, samples: int, points: int) -> Array:
        a, b = np.broadcast_arrays(
            first(arguments, samples, points), second(arguments, samples, points)
        )
        return np.nan_to_num([abs(a - b).sum(axis=0), np.maximum(abs(a), abs(b)).sum(axis=0)])

    formula = Formula("", [first, second], sizes, width=2)
    gap, size = integrals(rule, Call.of(formula, t, len(y), {"y": y}, {})).sum(axis=0)
    return rule.comm.bcast(float(gap / size) if size > 0 else 0.0)
