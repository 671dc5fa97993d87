"""Projects the terminal value onto the modes, and fits it as a function of the state."""

from dataclasses import dataclass, replace

import numpy as np

from ..space.rule import Rule
from ..stochastic.level import Level
from ..stochastic.protocols import PATH_STEPS, Regression
from ..support.arrays import Array, flatten_rows, row_norms
from ..support.parallel import Comm, collective, total
from ..support.reporting import info, warn
from .kernel import Call, integrate, project
from .problem import ProblemData
from .scheme import Fits

_POOR_FIT = 0.03  # a jump leaves this much even to splines
_POOR_STATE = 0.01  # of the variance, so a tenth of the deviation
_CONSTANT = 1e-24  # a variance this far below the squared mean is rounding


@dataclass(frozen=True)
class Terminal:
    """The fits at T.

    Attributes:
        misfit: The root mean square of what the regression misses, over that of the values.
        missed_variance: The share of the variance of a function of the path that the state misses.
    """

    fits: Fits
    misfit: float
    missed_variance: float

    def report(self, comm: Comm, regression: Regression) -> None:
        """Warn if much of the terminal value is lost."""
        missed = f"The state misses {self.missed_variance:.2%} of the terminal value's variance."
        if self.missed_variance > _POOR_STATE:
            warn(comm, f"{missed} Use more terms, or a Diffusion that holds what it depends on.")
        elif self.missed_variance > 0:
            info(comm, missed)
        if self.misfit**2 > _POOR_FIT**2 + self.missed_variance:
            warn(
                comm,
                f"The regression on {regression} misses {self.misfit:.0%} of the terminal value."
                " Use a larger space with more samples; Splines suit kinks and jumps.",
            )


def terminal_call(problem: ProblemData, states: Array, normals: Array | None = None) -> Call:
    """The terminal value at some states. Normals (m, PATH_STEPS) complete them to paths."""
    call = problem.call(problem.terminal, problem.T, states)
    if problem.state.paths is None or "path" not in problem.terminal.names:
        return call
    normals = np.zeros((len(states), PATH_STEPS)) if normals is None else normals
    return replace(
        call, plain=call.plain | {"path": problem.state.paths(states, normals, problem.T)}
    )


def fit_terminal(problem: ProblemData, full: Rule, level: Level) -> Terminal:
    """Project with the full rule, and fit. Collective."""

    def projected(normals: Array | None = None) -> Array:
        with collective(level.comm):
            values = project(full, terminal_call(problem, level.states, normals))
            problem.terminal.require_finite(values, level.t)
        return values

    if "path" in problem.terminal.names:
        # Opposite pairs cancel what is linear in the part of the path that the state leaves out.
        rests = [level.process.sampling.normals((k,), PATH_STEPS) for k in range(2)]
        replicas = [projected(sign * rest) for sign in (1, -1) for rest in rests]
        alpha, missed = np.mean(replicas, axis=0), _missed_variance(level, *replicas[:2])
    else:
        alpha, missed = projected(), 0.0
    if "q" in full.data:
        alpha -= integrate(full, full.data["q"].T)

    q, f = level.fit(alpha, np.zeros_like(alpha))
    (r,) = level.fit(level.derivative(q))
    squares = np.c_[row_norms(q(level.states) - alpha), row_norms(alpha)] ** 2
    residual, whole = total(level.comm, level.weights @ squares)
    return Terminal(Fits(q, r, f), float(np.sqrt(residual / whole)) if whole > 0 else 0.0, missed)


def _missed_variance(level: Level, first: Array, second: Array) -> float:
    """Two values for the same state differ by twice the variance that it leaves open."""
    # The final state is standard normal, which is narrower than the law the weights are for.
    weights = level.weights * np.exp(
        (row_norms(level.design.z) ** 2 - row_norms(level.states) ** 2) / 2
    )
    weights /= total(level.comm, weights.sum(keepdims=True))
    values = flatten_rows(first)
    mean = total(level.comm, weights @ values)
    squares = np.c_[row_norms(first - second) ** 2 / 2, row_norms(values - mean) ** 2]
    missed, variance = total(level.comm, weights @ squares)
    return float(min(1.0, missed / variance)) if variance > _CONSTANT * (mean @ mean) else 0.0
