"""The rule that turns the adjoint into the control, in a form that needs none of the callables."""

from dataclasses import dataclass, replace
from numbers import Integral

import numpy as np
from dolfinx import fem
from ufl.core.expr import Expr

from ...backward.quadrature.kernel import Call, Integrand, evaluate
from ...space.basis import BasisData
from ...space.materials import cellwise_function, cellwise_nodes
from ...space.patch import Patch
from ...space.tabulation import MeshQuadrature
from ...support.arrays import Array
from ...support.errors import InputError
from ...support.parallel import anywhere, total
from ..forward.actuation import Actuation
from ..forward.feedback import Control
from ..forward.terms import Arguments, Formula
from .iteration import Iterate
from .minimiser import ActuatorGains, pointwise_minimiser

_SAME, _ROUNDING = 1e-6, 1e-12


def field_names(actuators: int) -> list[str]:
    """The names of a `StoredLaw`'s fields."""
    return ["gain", "gain_slope", *(f"actuator_{k}" for k in range(actuators))]


@dataclass(frozen=True)
class StoredLaw:
    """With ∂b/∂u = schedule(t) (gain(x) + gain_slope(x) y).

    Attributes:
        region: Its tags and names; None for one that a locator gave.
        loads: What each actuator adds to the modes where the schedule is 1, (actuators, n + p).
    """

    nu: float
    region: list[int | str] | None
    times: Array
    schedule: Array
    fields: dict[str, Expr]
    loads: Array

    @classmethod
    def of(cls, iterate: Iterate) -> "StoredLaw":
        """Collective."""
        plant, paths, actuation = iterate.idle.plant, iterate.paths, iterate.objective.actuation
        assert paths is not None
        V, times = plant.basis.V, paths.times
        nodes = cellwise_nodes(V.mesh, V.ufl_element().degree)
        rule = MeshQuadrature(V, (nodes, np.ones(len(nodes)))).rule(plant.modes, plant.coefficients)

        def at(term: Integrand, t: float, y: float | Array = 0.0) -> Array:
            given = replace(rule, data=rule.data | {"y": y + np.zeros(len(rule))})
            return evaluate(
                given, Call.of(term, t, 1, {"y": np.zeros((1, rule.modes.shape[1]))}, {})
            )[:, 0, 0]

        def function(values: Array) -> Expr:
            first = plant.comm.allreduce(values.max(initial=-np.inf), op=max)
            if not anywhere(plant.comm, (abs(values - first) > _ROUNDING * abs(first)).any()):
                return fem.Constant(V.mesh, first)
            return cellwise_function(V.mesh, V.ufl_element().degree, values.reshape(-1, len(nodes)))

        y, gain = rule.modes @ paths.mean[0], iterate.gain
        reach = iterate.scale * plant.comm.allreduce(abs(rule.modes[:, 0]).max(initial=0.0), op=max)
        tried = times.tolist() if "t" in gain.names else [0.0]
        gains = np.array([[at(gain, t, y + k * reach) for k in (0, 1, -2)] for t in tried])
        squares = total(plant.comm, np.sum(gains**2, axis=(1, 2)))
        here, there, _ = gains[strongest := int(squares.argmax())]
        model = np.array([here, there, 3 * here - 2 * there])
        schedule = total(plant.comm, np.sum(gains * model, axis=(1, 2))) / (
            squares[strongest] + 1e-300
        )
        misfit = plant.comm.allreduce(np.sum((gains - schedule[:, None, None] * model) ** 2))
        if misfit > _SAME**2 * squares.sum() or (actuation.actuators and "y" in gain.names):
            raise InputError(
                "This feedback cannot be saved without its callables. The factor of u in the"
                " drift must be a function of t times one of x; with no actuators, the latter may"
                " be affine in y."
            )
        slope = (there - here) / reach
        values = [here - slope * y, slope, *(at(a, 0.0) for a in actuation.actuators)]
        fields = dict(
            zip(field_names(len(actuation.actuators)), map(function, values), strict=True)
        )
        amounts, loads = iterate.rule.amounts, np.empty((0, rule.modes.shape[1]))
        if isinstance(amounts, ActuatorGains):
            loads = amounts.loads(tried[strongest], paths.mean[:1])[0]
        keys = [int(key) if isinstance(key, Integral) else key for key in actuation.region]
        region = [key for key in keys if isinstance(key, int | str)]
        return cls(
            iterate.objective.nu,
            region if len(region) == len(keys) else None,
            times,
            schedule * np.ones(len(times)),
            fields,
            loads,
        )

    def coefficients(self) -> dict[str, Expr]:
        """The fields, under names that none of the user's can have."""
        return {_stored(name): field for name, field in self.fields.items()}

    def control(
        self, lower: float, upper: float, facets: Array | None, basis: BasisData
    ) -> Control:
        """The minimiser. It lacks an adjoint."""
        region = (
            (Patch(basis.V.mesh, facets),)
            if self.region is None and facets is not None
            else tuple(self.region or ())
        )
        shapes = [_named(name) for name in field_names(len(self.loads))[2:]]
        actuation = Actuation(lower, upper, region, tuple(shapes))

        def gain(arguments: Arguments, *_: int) -> Array:
            in_space = (
                arguments[_stored("gain")] + arguments[_stored("gain_slope")] * arguments["y"]
            )
            return np.interp(arguments["t"], self.times, self.schedule) * in_space[None]

        def amounts(t: float, y: Array, q: Array) -> Array:
            return np.interp(t, self.times, self.schedule) / -self.nu * q @ self.loads.T

        if shapes:
            return Control(None, actuation, amounts=amounts)
        names = ["t", "y", _stored("gain"), _stored("gain_slope")]
        return Control(
            pointwise_minimiser(Formula("control", [], gain, names=names), self.nu), actuation
        )


def _stored(name: str) -> str:
    return f"the optimum's {name}"


def _named(name: str) -> Formula:
    return Formula(
        name, [], lambda arguments, *_: arguments[_stored(name)][None, None], names=[_stored(name)]
    )
