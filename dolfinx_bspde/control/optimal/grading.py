"""Chooses the steps of an optimisation. They crowd at 0 and T, where y and q change fastest."""

from typing import NamedTuple

import numpy as np

from ...backward.quadrature.kernel import Integrand
from ...support.arrays import Array
from ...support.parallel import collective
from ..forward.chord import secants
from ..forward.galerkin import Galerkin

_EVEN = 4.0  # The whole interval has this weight, against 1 for each factor e toward an end.
_WIDEST = 1 / 32  # Rough data make layers too, so the steps always shrink to this share of T.
# A rate of change below this share of the squared scale over T makes no layer that matters.
_QUIET = 1e-3
_STEPS_EACH = 3.5  # So many steps for each unit of weight leave some tenths of a percent.
_LAYERED_JUMPS = 2  # More jumps than these share the steps of that many.


class Grading(NamedTuple):
    """The widths of the layers at 0 and at T."""

    T: float
    first: float
    last: float

    @classmethod
    def of(
        cls, model: Galerkin, running: Integrand, terminal: Integrand, scale: float
    ) -> "Grading":
        """From the costs' slopes, for a model under a minimiser with no bounds. Collective."""
        T, n = model.equation.T, model.plant.n

        def rate(slope: Integrand, t: float) -> float:
            """How fast y would move if q were this slope."""

            def pushed(states: Array) -> Array:
                y = model.field(t, states)
                q = model.quadrature.project(model.control.call(slope, t, y))[:, 0]
                q[:, n:] = 0.0
                return model.drift(t, y, q) - model.drift(t, y, 0 * q)

            with collective(model.plant.comm):
                return float(
                    abs(np.linalg.eigvals(secants(pushed, model.initial[None, :n], scale))).max()
                )

        steady = max(np.sqrt(max(rate(running, t) for t in (0.0, T / 2, T))), 1 / (_WIDEST * T))
        # A rough y(0) decays fast, and so does q(T) in the modes that the noise stirs.
        with collective(model.plant.comm):
            stirred = np.sum(
                model.volatility(T, model.initial[None], 0 * model.initial[None])[0] ** 2, axis=0
            )
        energies = model.rates * (model.initial - model.lifting(0.0))[:n] ** 2
        first, last = (
            weights @ model.rates / (weights.sum() + _QUIET * scale**2 / T)
            for weights in (energies, stirred)
        )
        rates = max(steady, first), max(steady, last, rate(terminal, T))
        # Ranks may round differently, and so does another origin of y.
        widths = 2.0 ** -np.ceil(np.log2(T * np.array(rates)) - 0.01)
        return cls(T, *model.plant.comm.bcast((T * widths).tolist()))

    def times(self, doublings: int, jumps: Array) -> Array:
        """A grid with an even number of steps, which are equal in the variable

            4 t / T + log((t + first) / (T - t + last)).

        Each jump of the data adds such a logarithm on both of its sides.
        """
        near = self.T * np.geomspace(min(self.first, self.last) / self.T / 64, 1, 2000)
        t = np.unique(np.add.outer(np.r_[0, jumps, self.T], np.r_[near, -near]).clip(0, self.T))
        weight = _EVEN * t / self.T + np.log((t + self.first) / (self.T - t + self.last))
        for jump in jumps:
            share = min(_LAYERED_JUMPS / len(jumps), 1)
            weight += share * np.sign(t - jump) * np.log1p(abs(t - jump) / self.first)
        steps = 2 * int(np.ceil(_STEPS_EACH * np.ptp(weight) / 2)) << doublings
        return np.interp(np.linspace(weight[0], weight[-1], steps + 1), weight, t)
