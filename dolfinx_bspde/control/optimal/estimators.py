"""How far a feedback and its cost are from the optimum, by cause."""

import math
from contextlib import closing
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...backward.equation.time_grid import every
from ...backward.quadrature.kernel import evaluate
from ...backward.result.estimate import advice, error_table
from ...space.basis import BasisData
from ...support.arrays import Array
from ...support.errors import ConvergenceError, NonFiniteError
from ...support.parallel import collective, total
from ..forward.actuation import AMOUNTS
from ..forward.costs import final_costs, midpoint_cost
from ..forward.feedback import Control
from ..forward.galerkin import Galerkin
from ..forward.noise import amplitudes
from ..forward.paths import Paths, run_forward
from ..forward.stepping import Trapezoid
from .enrichment import Enrichment
from .iteration import Iterate
from .transfer import transferred

_TIMES, _PATHS = 16, 16  # Two feedbacks are compared at so many times and paths.
_HALVED = 3.0  # Steps twice as long change a result of second order by this multiple of its error.
_COARSE_SHARE = 8  # One path in so many is simulated with half the steps too.
_SIGNIFICANT = 2.0  # A difference of costs counts only beyond so many standard errors.
_RESOLVED = 1e-3  # The modes' error is measured down to this.
# The noise counts up to this many times the modes. In 2-D and 3-D the cost of white noise has no
# limit.
_BEYOND = 16
_EVEN, _STEEP = 1e-4, 700.0  # Outside these decays in a step, the weights cancel or overflow.
_IDLE = 1e-3  # A control on the paths below this share of that one jitter off them is as good as 0.
CURES = {
    "steps": "more steps",
    "modes": "adapt=True; for the noise of a covariance, a larger n",
    "regression": "a higher degree or more leading modes",
}


class ControlErrors(NamedTuple):
    """Relative errors of the cost, and of the feedback in the root mean square along the paths."""

    cost: float
    feedback: float


@dataclass(frozen=True, repr=False)
class ControlEstimate:
    """Made by `Optimum.estimate_error`; print it for a table. The parts are added as squares.

    Attributes:
        parts: The errors `.cost` and `.feedback` from "steps", "modes" and "regression". The cost's
            standard error comes on top.
    """

    parts: dict[str, ControlErrors]

    @property
    def cost(self) -> float:
        """The relative error of the cost."""
        return math.hypot(*(part.cost for part in self.parts.values()))

    @property
    def feedback(self) -> float:
        """The relative error of the feedback."""
        return math.hypot(*(part.feedback for part in self.parts.values()))

    @property
    def cause(self) -> str:
        """The key of the largest part."""
        return max(self.parts, key=lambda cause: max(self.parts[cause]))

    def __repr__(self) -> str:
        rows = {**self.parts, "total": ControlErrors(self.cost, self.feedback)}
        return error_table(ControlErrors._fields, rows, [advice(self.cause, CURES[self.cause])])


def feedback_error_of_steps(iterate: Iterate) -> float:
    """‖u_h - u_2h‖ / 3, by Richardson's extrapolation. Collective, as are all others here."""
    assert iterate.paths is not None
    coarse = iterate.idle.under(iterate.swept(every(iterate.paths.times, 2)))
    return distance(iterate, iterate.model, coarse)[0] / _HALVED


def cost_error_of_steps(iterate: Iterate, final: Paths) -> float:
    """|J_h - J_2h| / 3 for the cost J, from some of the final paths with half the steps.

    Only what exceeds the sampling error of that difference counts.
    """
    pairs, times = min(max(len(final.costs) // _COARSE_SHARE, 32), len(final.costs)), final.times
    coarse = run_forward(
        Trapezoid(iterate.model),
        times[every(times, 2)],
        2 * pairs,
        iterate.seed,
        keep=0,
        objective=iterate.objective,
        noise_times=times,
    )
    gaps = coarse.costs - final.costs[:pairs]
    seen = max(abs(gaps.mean()) - _SIGNIFICANT * gaps.std(ddof=1) / np.sqrt(pairs), 0.0)
    return float(seen / _HALVED / _size(iterate, final))


def error_of_regression(iterate: Iterate, final: Paths) -> ControlErrors:
    """The distance δu from a sweep in a richer space. It raises the cost by ν ∫ ‖δu‖² dt / 2."""
    try:
        compared = iterate.swept(
            regression=iterate.regression.refined(iterate.idle.plant.n, ()), seed=1
        )
    except (ConvergenceError, NonFiniteError):  # A high degree overshoots at a bound's kink.
        compared = iterate.swept(regression=iterate.regression.coarsened(), seed=1)
    other = iterate.idle.under(compared)
    gap, square = distance(iterate, iterate.model, other)
    return ControlErrors(iterate.objective.nu / 2 * square / _size(iterate, final), gap)


def error_of_modes(iterate: Iterate, final: Paths) -> ControlErrors:
    """From a sweep in more modes, and from the noise that a covariance has beyond them."""
    (value, shares), size = _value(iterate), _size(iterate, final)
    cut = _cost_of_cut_noise(iterate.idle, shares)
    with closing(Enrichment(iterate.idle.plant.basis, iterate.idle.equation.T)) as enriched:
        basis = enriched(iterate, _RESOLVED)
    if basis is None:
        return ControlErrors(abs(cut) / size, 0.0)
    other, _ = in_basis(iterate, basis, final.times).improved()
    gap, _ = distance(iterate, iterate.model, other.model)
    return ControlErrors(max(abs(_value(other)[0] - value), abs(cut)) / size, gap)


def _cost_of_cut_noise(model: Galerkin, shares: Array) -> float:
    """The cost of the noise in the modes beyond the basis, from each own mode's share.

    A fast mode's share is proportional to μ / λ, for the covariance's eigenvalue μ. Weyl's law,
    λ_k ∝ k^(2/d), gives the eigenvalues λ beyond the basis.
    """
    equation, rates, n = model.equation, model.rates, model.plant.n
    index = 1 + np.arange(1, n * _BEYOND + 1).reshape(_BEYOND, n) / n
    further = rates[-1] * index ** (2 / model.plant.basis.V.mesh.topology.dim)
    with collective(model.plant.comm):
        own, *more = (amplitudes(equation, row) for row in (rates, *further))
    if own is None or not own[-1]:
        return 0.0
    kept = (own**2 / (rates + 1 / equation.T))[n // 2 :].sum()
    cut = np.sum(np.minimum(np.array(more), own[-1]) ** 2 / (further + 1 / equation.T))
    return float(shares[n // 2 :].sum() * cut / kept)


def in_basis(iterate: Iterate, basis: BasisData, times: Array) -> Iterate:
    """The same feedback, simulated at these times in other modes of the same mesh."""
    old, objective = iterate.idle, iterate.objective
    idle = Galerkin.create(
        old.equation,
        basis,
        old.quadrature.tolerance,
        objective.actuation,
        watch=old.quadrature.watch,
    )
    idle.choose_rule("reduced" if old.quadrature.reduced else "full", 0, len(times))
    idle.quadrature.requested = old.quadrature.requested
    samples = iterate.samples and max(iterate.samples, 2 * iterate.regression.size(len(basis)))
    new = Iterate.start(objective, idle, iterate.regression, samples, iterate.seed)
    new.model = idle.under(transferred(iterate.model.control, old.plant, idle.plant))
    return new.simulated(times)


def _size(iterate: Iterate, final: Paths) -> float:
    """What the cost's error is relative to: the cost, unless that vanishes.

    Then it is a small share of what moving y(0) by the samples' jitter would add.
    """
    adjoint, y = iterate.model.control.adjoint, iterate.idle.initial[None]
    assert adjoint is not None
    nudge = iterate.nudge
    return max(
        abs(final.cost),
        _IDLE * abs(float((adjoint(0.0, y + nudge) - adjoint(0.0, y))[0] @ nudge)),
        1e-300,
    )


def distance(iterate: Iterate, own: Galerkin, other: Galerkin) -> tuple[float, float]:
    """The relative distance of two feedbacks along the paths, and the integral of its square."""
    paths, plant = iterate.paths, own.plant
    assert paths is not None
    overlap = None if other.plant is plant else other.plant.products(plant.basis.V, plant.modes).T
    # Equal shares of the time would miss the layers at its ends, where the control is largest.
    levels = np.unique(np.linspace(0, len(paths.times) - 2, _TIMES).round().astype(int))
    weights = np.diff(
        np.r_[0, (paths.times[levels][1:] + paths.times[levels][:-1]) / 2, paths.times[-1]]
    )
    nudge, squares = iterate.nudge, np.zeros(3)
    for j, weight in zip(levels.tolist(), weights, strict=True):
        t, y = float(paths.times[j]), paths.y[j, :_PATHS]
        u, off = (_controls(own, t, x) for x in (y, y + nudge))
        compared = _controls(other, t, y if overlap is None else y @ overlap)
        squares += weight * np.array([np.sum(v**2) for v in (u - compared, u, off - u)]) / len(y)
    squares = total(plant.comm, squares)
    size = max(squares[1], _IDLE**2 * squares[2], 1e-300)
    return plant.comm.bcast((float(np.sqrt(squares[0] / size)), float(squares[0])))


def _controls(model: Galerkin, t: float, y: Array) -> Array:
    """This rank's share of numbers whose squares add up to what is priced."""
    control: Control = model.control
    if control.amounts is not None:
        return control.arguments(t, y)[1][AMOUNTS] / np.sqrt(model.plant.comm.size)
    rule = model.quadrature.full if model.plant.facets is None else model.plant.acted_on
    return (
        np.sqrt(rule.weights)[:, None] * evaluate(rule, control.call(control.formula, t, y))[..., 0]
    )


def _value(iterate: Iterate) -> tuple[float, Array]:
    """The optimal cost with no sampling error, and each noise's share ∫ ½ g·∇q g dt in it.

    The rest is the cost of the path with no noise.
    """
    model, paths, objective = iterate.model, iterate.paths, iterate.objective
    assert paths is not None and model.control.adjoint is not None
    scheme, times, n, y, traces = Trapezoid(model), paths.times, model.plant.n, [model.initial], []
    quiet = np.zeros((1, scheme.normals, model.noises))
    for t, h in zip(times.tolist(), np.diff(times).tolist(), strict=False):
        y.append(
            model.field(t + h, scheme.advance(t, h, y[-1][None], quiet, y[-1], iterate.scale))[0]
        )
    with collective(model.plant.comm):
        for t, field, q in zip(times.tolist(), y, model.control.adjoint.fits, strict=True):
            g = model.volatility(t, field[None])
            traces.append(np.sum(q.derivative(field[None, :n], g.mT) * g, axis=0) / 2)
    full = model.quadrature.full
    running, final = (
        midpoint_cost(objective, model, full, times, np.array(y)),
        final_costs(objective, model, full, y[-1][None]),
    )
    # A stiff mode's ∇q leaves its terminal value like exp(-2λ (T - t)), within one step.
    h, ends = np.diff(times)[:, None], np.array(traces)
    z = np.clip(2 * h * model.rates, _EVEN, _STEEP)
    late = 1 / z - 1 / np.expm1(z)
    shares = np.einsum("jn,jkn->k", h * (1 - late), ends[:-1]) + np.einsum(
        "jn,jkn->k", h * late, ends[1:]
    )
    return model.plant.comm.bcast((float(running + final[0] + np.sum(shares)), shares))
