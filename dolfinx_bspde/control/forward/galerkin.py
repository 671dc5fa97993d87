"""The forward equation projected onto the modes: its drift, its noise and their scales."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ...backward.quadrature.checked import RULES, Quadrature
from ...backward.quadrature.kernel import Call, project, project_shared, require_pointwise
from ...backward.quadrature.reduced_rules import PositiveWeights
from ...space.basis import BasisData
from ...space.materials import as_expressions
from ...space.rule import Rule, Tables
from ...space.tabulation import both_rules
from ...support.arrays import Array
from ...support.errors import InputError
from ...support.parallel import collective
from ...support.reporting import Stopwatch
from ...support.validation import one_of, positive
from .actuation import Actuation
from .chord import secants
from .equation import HeatData
from .feedback import NO_CONTROL, Control
from .lifting import BoundaryLifting
from .noise import NORMALS, SHAPES, all_noises, amplitudes, each_noise
from .plant import Plant
from .terms import Formula

# The rule may miss so often, as a bounded control has kinks and there are many steps.
_PATIENCE = 14
_TRAINING_SPREAD = 0.3  # The rule is trained on fields this share of the scale away from y(0).
_AT_REST = 1e-6  # A field that nothing moves gets this share of y(0) as its scale.


@dataclass(frozen=True)
class Galerkin:
    """Coefficients y are (m, n + p), and drift and noise (m, n).

    Its methods are collective while the quadrature's rule is distributed.
    """

    equation: HeatData
    plant: Plant
    lifting: BoundaryLifting
    quadrature: Quadrature
    noises: int
    initial: Array
    control: Control = NO_CONTROL

    @classmethod
    def create(
        cls,
        equation: HeatData,
        basis: BasisData,
        quadrature_tolerance: float,
        actuation: Actuation = Actuation(),  # noqa: B008
        coefficients: Mapping[str, Any] | None = None,
        watch: Stopwatch | None = None,
    ) -> "Galerkin":
        """Tabulate the basis, with any further coefficients, and project y(0). Collective."""
        tolerance, watch = (
            positive("quadrature_tolerance", quadrature_tolerance),
            watch or Stopwatch(),
        )
        given = {**(coefficients or {}), **equation.coefficients, **actuation.coefficients(basis)}
        with watch.stage("tables"):
            points, n = both_rules(basis.V), len(basis)
            lifting, expressions = (
                BoundaryLifting(equation, basis, points[0]),
                as_expressions(basis.V.mesh, given),
            )
            plant = Plant(
                basis, lifting.span.columns, expressions, actuation.facets(basis), points[0]
            )
            rules = [
                p.rule(plant.modes, expressions, "grad_y" in equation.drift.names) for p in points
            ]
            with collective(basis.comm):
                roots = amplitudes(equation, basis.eigenvalues)
            if roots is not None:
                rules = [
                    replace(r, data=r.data | {SHAPES: (r.modes[:, :n] * roots).T}) for r in rules
                ]
        rates = np.pad(basis.eigenvalues, (0, plant.modes.shape[1] - n), mode="edge")
        tables = Tables(rates, rules[0], rules[1], basis.V.mesh.topology.dim)
        quadrature = Quadrature(tables, PositiveWeights(tables), equation.T, tolerance, watch)
        quadrature.patience = _PATIENCE
        initial = project_shared(rules[0], Call(equation.initial, 0.0, 1, {}, {}))[0, 0]
        equation.initial.require_finite(initial, 0.0)
        initial[n:] = lifting(0.0)[n:]
        model = cls(
            equation, plant, lifting, quadrature, equation.noises if roots is None else n, initial
        )
        for call in model.calls(0.0, np.outer(np.linspace(1, 1.03, 4), initial)):
            require_pointwise(rules[0], call)
        return model

    @property
    def rates(self) -> Array:
        """The modes' eigenvalues."""
        return self.plant.basis.eigenvalues

    @property
    def is_additive(self) -> bool:
        """Whether the noise is the same on all paths."""
        return not {"y", "u"} & {*self.equation.noise.names}

    @property
    def terms(self) -> tuple[Formula, Formula]:
        """The drift and the noise, with the control in them."""
        return self._drift, self._noise

    def under(self, control: Control) -> "Galerkin":
        """The same, sharing its quadrature, with another control."""
        if (
            self.plant.facets is None
            and control is not NO_CONTROL
            and "u" not in (*self.equation.drift.names, *self.equation.noise.names)
        ):
            raise InputError("A control is given, but neither the drift nor the noise names u.")
        return replace(self, control=control)

    def choose_rule(self, choice: str, evaluations: int, steps: int) -> None:
        """Reduce the quadrature if asked, or if that pays for so many in a step. Collective."""
        self.quadrature.requested = one_of("quadrature", choice, RULES) == "reduced"
        if self.quadrature.should_reduce(choice, evaluations * steps, steps):
            n = self.plant.n
            shapes = np.random.default_rng(0).normal(size=(4, n)) / np.arange(1, n + 1)
            y = self.field(0.0, self.initial[:n] + _TRAINING_SPREAD * self.scale * shapes)
            times = np.linspace(0, self.equation.T, 4, endpoint=False).tolist()
            self.quadrature.train([call for t in times for call in self.calls(t, y)])

    def field(self, t: float, states: Array) -> Array:
        """The coefficients of the y with these states (m, n) and the walls' values."""
        given = self.lifting(t)[self.plant.n :]
        return np.c_[states, np.tile(given, (len(states), 1))] if len(given) else states

    def calls(self, t: float, y: Array, q: Array | None = None) -> list[Call]:
        """What the reduced rule must integrate: the drift, and a noise that is not additive."""
        calls = [self.control.call(self._drift, t, y, q)]
        if not self.is_additive:
            normals = np.tile(np.cos(np.arange(self.noises) ** 2 + t), (len(y), 1))
            calls.append(self.control.call(self._increment, t, y, q, **{NORMALS: normals}))
        return calls

    def drift(self, t: float, y: Array, q: Array | None = None) -> Array:
        """b_n with any flux through the wall, under the control that q asks for. It may be NaN."""
        values = self.quadrature.project(self.control.call(self._drift, t, y, q))
        if self.plant.wall is not None:
            values += project(self.plant.wall, self.control.call(self.control.formula, t, y, q))
        return values[:, 0, : self.plant.n]

    def volatility(self, t: float, y: Array, q: Array | None = None) -> Array:
        """g_n, (m or 1, noises, n)."""
        if not self.is_additive:
            return self._finite(self.quadrature.rule, self.control.call(self._noise, t, y, q))
        if (key := t * ("t" in self._noise.names)) not in self._additive:
            self._additive.clear()
            values = project_shared(self.quadrature.full, Call(self._noise, t, 1, {}, {}))
            self._noise.require_finite(values, t)
            self._additive[key] = values[..., : self.plant.n]
        return self._additive[key]

    def increment(self, t: float, y: Array, normals: Array) -> Array:
        """g_n times normals (m, noises), without forming g_n for each path."""
        if self.is_additive:
            return normals @ self.volatility(t, y)[0]
        call = self.control.call(self._increment, t, y, **{NORMALS: normals})
        return self._finite(self.quadrature.rule, call)[:, 0]

    def slopes(self, t: float, y: Array, scale: float) -> Array:
        """The drift's mean Jacobian (n, n) near a few fields, the same on all ranks."""
        with collective(self.plant.comm):
            return secants(lambda x: self.drift(t, self.field(t, x)), y[:, : self.plant.n], scale)

    def require_finite(self, values: Array, t: float) -> None:
        """Raise if a drift is not."""
        self._drift.require_finite(values, t)

    @cached_property
    def scale(self) -> float:
        """About how far y moves from y(0), whatever its origin. Collective."""
        y, n, T = self.initial[None], self.plant.n, self.equation.T
        size, times = float(np.linalg.norm(y)), np.linspace(0, T, 3).tolist()
        with collective(self.plant.comm):
            pulls = [self.drift(t, y)[0] - self.rates * (y[0] - self.lifting(t))[:n] for t in times]
            variances = np.max(
                [np.sum(self.volatility(t, y)[0] ** 2, axis=0) for t in times], axis=0
            )
        pull = np.nan_to_num(np.max(np.abs(pulls), axis=0), posinf=0.0)
        rough = float(np.linalg.norm(pull * T) + np.sqrt(variances.sum() * T))
        rates = (
            self.rates + 1 / T + abs(self.slopes(0.0, y, 1e-3 * rough or size or 1.0).diagonal())
        )
        moved = float(np.sqrt(np.sum((pull / rates) ** 2 + variances / rates)))
        return self.plant.comm.bcast(max(moved, _AT_REST * size) or 1.0)

    def _finite(self, rule: Rule, call: Call) -> Array:
        values = project(rule, call)[..., : self.plant.n]
        with collective(rule.comm):
            call.integrand.require_finite(values, call.t)
        return values

    @cached_property
    def _drift(self) -> Formula:
        return self.control.inserted(
            "drift or control", self.equation.drift, self.plant.facets is not None
        )

    @cached_property
    def _g(self) -> Formula:
        return self.control.inserted("noise", self.equation.noise, self.plant.facets is not None)

    @cached_property
    def _noise(self) -> Formula:
        return each_noise(self._g, self.equation, self.noises)

    @cached_property
    def _increment(self) -> Formula:
        return all_noises(self._g, self.equation)

    @cached_property
    def _additive(self) -> dict[float, Array]:
        return {}
