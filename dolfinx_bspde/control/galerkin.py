"""The Galerkin scheme of Grecksch and Kloeden for the forward equation, on modal coefficients."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import exprel

from ..backward.kernel import Call, project_shared, require_pointwise
from ..backward.quadrature import RULES, Quadrature
from ..space.basis import BasisData
from ..space.materials import as_expressions
from ..space.tabulation import tabulate
from ..support.arrays import Array, row_norms
from ..support.errors import LongStepError
from ..support.parallel import collective
from ..support.reporting import Stopwatch
from ..support.validation import one_of, positive
from .equation import HeatData
from .feedback import NO_CONTROL, Control

SCHEMES = ("exponential", "semi-implicit")
_PATIENCE = 14  # a bounded control has kinks, and the rule serves many steps
_TRAINING_SPREAD = 0.3  # of y(0)'s size: the rule is trained on fields this far from it
_DIFFERENCE = 1e-5  # the relative size of a nudge
_OVERSHOOT = -0.5  # a step may turn a deviation into this multiple; at -1 it never decays


@dataclass(frozen=True)
class Galerkin:
    """y' = decay y + h drift_gain b_n + noise_gain g_n ΔW, for coefficients y (m, n).

    Its methods are collective while the quadrature's rule is distributed.
    """

    equation: HeatData
    basis: BasisData
    quadrature: Quadrature
    scheme: str
    initial: Array
    coefficients: dict[str, Any]
    control: Control = NO_CONTROL
    corrects_ito = False

    @classmethod
    def create(
        cls,
        equation: HeatData,
        basis: BasisData,
        *,
        scheme: str = "exponential",
        quadrature_tolerance: float,
        coefficients: Mapping[str, Any] | None = None,
    ) -> "Galerkin":
        """Tabulate the basis, with any further coefficients, and project y(0). Collective."""
        scheme, watch = one_of("scheme", scheme, SCHEMES), Stopwatch()
        tolerance = positive("quadrature_tolerance", quadrature_tolerance)
        coefficients = as_expressions(
            basis.V.mesh, {**(coefficients or {}), **equation.coefficients}
        )
        with watch.stage("tables"):
            tables = tabulate(basis, coefficients)
        initial = project_shared(tables.full, Call(equation.initial, 0.0, 1, {}, {}))[0, 0]
        equation.initial.require_finite(initial, 0.0)
        quadrature = Quadrature(tables, equation.T, tolerance, watch)
        quadrature.patience = _PATIENCE
        model = cls(equation, basis, quadrature, scheme, initial, coefficients)
        require_pointwise(tables.full, model.call(0.0, np.outer(np.linspace(1, 1.03, 4), initial)))
        return model

    @property
    def noises(self) -> int:
        """The number of Brownian motions."""
        return self.equation.noises

    def under(self, control: Control) -> "Galerkin":
        """The same scheme, sharing its quadrature, with another control."""
        return replace(self, control=control)

    def choose_rule(self, choice: str, samples: int, steps: int) -> None:
        """Reduce the quadrature if asked, or if that pays for so many samples. Collective."""
        self.quadrature.requested = one_of("quadrature", choice, RULES) == "reduced"
        if self.quadrature.should_reduce(choice, samples * steps, steps):
            n = len(self.basis)
            shapes = np.random.default_rng(0).normal(size=(4, n)) / np.arange(1, n + 1)
            y = self.initial + _TRAINING_SPREAD * (np.linalg.norm(self.initial) or 1e-3) * shapes
            self.quadrature.train(
                [self.call(t, y) for t in np.linspace(0, self.equation.T, 4, endpoint=False)]
            )

    def factors(self, h: float) -> tuple[Array, Array, Array]:
        """The decay, and the gains of drift and noise, of each mode."""
        z = h * self.basis.eigenvalues
        if self.scheme == "semi-implicit":
            return 1 / (1 + z), 1 / (1 + z), 1 / (1 + z)
        # The last gives additive noise its exact variance.
        return np.exp(-z), exprel(-z), np.sqrt(exprel(-2 * z))

    def call(self, t: float, y: Array) -> Call:
        """The drift, followed by each noise."""
        terms = self.equation.drift, self.equation.noise
        formula = self.control.inserted("drift, noise or control", *terms, width=1 + self.noises)
        return Call.of(formula, float(t), len(y), self.control.fields(t, y), {})

    def project(self, call: Call) -> Array:
        """The call's coefficients (m, width, n), which must be finite."""
        values = self.quadrature.project(call)
        with collective(self.quadrature.rule.comm):
            call.integrand.require_finite(values, call.t)
        return values

    def require_stable(self, t: float, h: float, y: Array) -> None:
        """Raise if a step from any of these coefficients overshoots, as its drift is explicit."""
        n, (decay, gain, _) = len(self.basis), self.factors(h)
        directions = np.array([np.zeros(n), np.eye(n)[0], np.full(n, n**-0.5)])
        size = _DIFFERENCE * (row_norms(y) + 1e-3 * ~y.any(axis=1))[:, None, None]
        drifts = self.project(self.call(t, (y[:, None] + size * directions).reshape(-1, n)))[:, 0]
        drifts = drifts.reshape(len(y), 3, n)
        moved = decay * directions + h * gain * (drifts - drifts[:, :1]) / size
        if (factor := np.sum(moved * directions, axis=2).min(initial=0.0)) < _OVERSHOOT:
            raise LongStepError(
                f"The step h = {h:.3g} at t = {t:.6g} is too long for the forward equation's drift,"
                f" which is taken explicitly. Use more steps, shorter than {h / (1 - factor):.3g}."
            )

    def advance(self, h: float, y: Array, terms: Array, dw: Array) -> Array:
        """The coefficients (m, L, n) after increments (m or 1, L, noises), given `call`'s terms."""
        decay, drift_gain, noise_gain = self.factors(h)
        return (decay * y + h * drift_gain * terms[:, 0])[:, None] + dw @ (
            noise_gain * terms[:, 1:]
        )

    def step(self, t: float, h: float, x: Array, dw: Array, drift: Array | None = None) -> Array:
        """One step from the coefficients x, with a drift added to the noise."""
        dw = dw if drift is None else dw + h * drift
        return self.advance(h, x, self.project(self.call(t, x)), dw)

    def volatility(self, t: float, states: Array) -> Array:
        """The factor of dW, (m, n, noises)."""
        return self.project(self.call(t, states))[:, 1:].swapaxes(1, 2)
