"""The Galerkin scheme of Grecksch and Kloeden for the forward equation, on modal coefficients."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import exprel

from ..arrays import Array
from ..backward.kernel import Call, project_shared
from ..backward.quadrature import Quadrature
from ..parallel import collective
from ..reporting import Stopwatch
from ..space.basis import Eigenbasis
from ..space.tabulation import tabulate
from ..validation import one_of, positive
from .equation import NO_CONTROL, Control, HeatEquation

SCHEMES = ("exponential", "semi-implicit")


@dataclass(frozen=True)
class Galerkin:
    """y' = decay y + h drift_gain b_n + noise_gain g_n ΔW, for coefficients y (m, n).

    Its methods are collective while the quadrature's rule is distributed.
    """

    equation: HeatEquation
    basis: Eigenbasis
    quadrature: Quadrature
    scheme: str
    initial: Array
    coefficients: dict[str, Any]
    control: Control = NO_CONTROL

    @classmethod
    def create(
        cls,
        equation: HeatEquation,
        basis: Eigenbasis,
        *,
        scheme: str = "exponential",
        quadrature_tolerance: float,
        coefficients: Mapping[str, Any] | None = None,
    ) -> "Galerkin":
        """Tabulate the basis, with any further coefficients, and project y(0). Collective."""
        scheme, watch = one_of("scheme", scheme, SCHEMES), Stopwatch()
        tolerance = positive("quadrature_tolerance", quadrature_tolerance)
        coefficients = {**(coefficients or {}), **equation.coefficients}
        with watch.stage("tables"):
            tables = tabulate(basis, coefficients, gradients=False)
        initial = project_shared(tables.full, Call(equation._initial, 0.0, 1, {}, {}))[0, 0]
        equation._initial.require_finite(initial, 0.0)
        quadrature = Quadrature(tables, equation.T, tolerance, watch)
        quadrature.patience = 14  # a bounded control has kinks, and the rule serves many steps
        return cls(equation, basis, quadrature, scheme, initial, coefficients)

    @property
    def noises(self) -> int:
        """The number of Brownian motions."""
        return self.equation.noises

    def under(self, control: Control) -> "Galerkin":
        """The same scheme, sharing its quadrature, with another control."""
        return replace(self, control=control)

    def choose_rule(self, choice: str, samples: int, steps: int) -> None:
        """Reduce the quadrature if asked, or if that pays for so many samples. Collective."""
        self.quadrature.requested = (
            one_of("quadrature", choice, ("auto", "full", "reduced")) == "reduced"
        )
        if choice != "full" and (
            choice == "reduced" or self.quadrature.worth_reducing(samples * steps, steps)
        ):
            shapes = np.random.default_rng(0).normal(size=(4, len(self.basis))) / np.arange(
                1, len(self.basis) + 1
            )
            y = self.initial + 0.3 * (np.linalg.norm(self.initial) or 1e-3) * shapes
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
        terms = self.equation._drift, self.equation._noise
        formula = self.control.inserted("drift, noise or control", *terms, width=1 + self.noises)
        return Call.of(formula, float(t), len(y), self.control.fields(t, y), {})

    def project(self, call: Call) -> Array:
        """The call's coefficients (m, width, n), which must be finite."""
        values = self.quadrature.project(call)
        with collective(self.quadrature.rule.comm):
            call.integrand.require_finite(values, call.t)
        return values

    def advance(self, h: float, y: Array, terms: Array, dw: Array) -> Array:
        """The coefficients (m, L, n) after increments (m or 1, L, noises), given `call`'s terms."""
        decay, drift_gain, noise_gain = self.factors(h)
        return (decay * y + h * drift_gain * terms[:, 0])[:, None] + dw @ (
            noise_gain * terms[:, 1:]
        )

    def step(self, t: float, h: float, x: Array, dw: Array) -> Array:
        """One step from the coefficients x."""
        return self.advance(h, x, self.project(self.call(t, x)), dw)

    def volatility(self, t: float, states: Array) -> Array:
        """The factor of dW, (m, n, noises)."""
        return self.project(self.call(t, states))[:, 1:].swapaxes(1, 2)
