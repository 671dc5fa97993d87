"""Solves the implicit equation of a step in all unknowns, by simplified Newton iterations.

At each sample the equation is d(α) = α - field(f(α) + extra) = 0, for the driver's load vector f
and the propagator's `field`. With the Jacobian J of f, the derivative of d is about B⁻¹ (B + c J),
where B = M + c K. Each iteration is α ← α - (B + c J)⁻¹ B d(α). Three choices of J are tried in
turn, each for the samples at which the one before was too slow:

1. J = 0, the fixed-point iteration. It serves a driver that is not stiff.
2. J at one typical sample, which takes one factorisation. It serves linear terms.
3. Each sample's own J, renewed in each iteration. This is Newton's method, with damping.
"""

from collections.abc import Callable

import numpy as np

from ...space.nodal.propagator import NodalPropagator
from ...space.nodal.tables import NodalTables
from ...stochastic.level import Level
from ...support.arrays import Array, row_norms, slices
from ...support.parallel import anywhere, collective
from ..equation.driver import ProjectedDriver
from ..equation.linearisation import slopes
from ..equation.problem import ProblemData
from ..quadrature.checked import probes
from ..quadrature.kernel import Call
from .implicit import HALVINGS, NEWTON_ITERATIONS, ROUNDING, not_converged

# The first correction is of the order h². An error of this share of it, times h / T, is well below
# the step's own. A larger one could cancel that, and so hide it from Richardson's extrapolation.
_ACCURACY = 0.3
_LOOSEST, _PREDICTOR = 0.01, 0.3  # These are the largest such share, and that for a predictor.
# If the corrections fall by less than these factors, the next matrix is cheaper: the second needs
# one more factorisation, but the third one for each sample and iteration.
_SLOW = 0.35, 0.75
_NEWTON_ENTRIES = 2e7  # This bounds the factors of the samples that take Newton's steps together.
# Slopes are rounded to one part in this, so that a linear driver's factorisation is found again.
_DIGITS = 2**10
# J takes no more growth than the operator's decay and this share of 1 / c, so B + c J stays
# positive. The iteration is then repelled by a root that is not the continuation of q.
_MOST_GROWTH = 0.75


class NodalEquation:
    """The equation at a level's samples, for `extra` and `beta` as in `SweepSpace.solve`."""

    def __init__(
        self,
        problem: ProblemData,
        tables: NodalTables,
        driver: ProjectedDriver,
        level: Level,
        propagator: NodalPropagator,
        extra: Array,
        beta: Array,
    ) -> None:
        self._problem, self._tables, self._driver, self._level = problem, tables, driver, level
        self._propagator, self._beta, self._extra = propagator, beta, extra
        self._n, self._share = tables.sparsity.n, level.h / problem.T
        self._loads = np.empty_like(extra)  # They are those at each sample's latest iterate.

    def solve(self, guess: Array, rough: bool) -> tuple[Array, Array]:
        """α and its load, to an error that is small beside the scheme's own. Collective."""
        level, sparsity, alpha = self._level, self._tables.sparsity, guess.copy()
        accuracy = _PREDICTOR if rough else min(_ACCURACY * self._share, _LOOSEST)
        with collective(level.comm), np.errstate(all="ignore"):
            slow = self._iterate(lambda d, _: d, alpha, np.arange(len(alpha)), accuracy, _SLOW[0])
        if not anywhere(level.comm, len(slow)):
            return alpha, self._loads
        (typical,) = probes(self._driver.calls(level.t, level.states, guess, self._beta), level, 1)
        with collective(level.comm), np.errstate(all="ignore"):
            if len(slow):
                correct = self._correction(typical, self._propagator.entries(self._propagator.c))

                def at_rows(d: Array, rows: Array) -> Array:
                    return self._propagator.at_rows(correct, d, rows)

                rows = self._iterate(at_rows, alpha, slow, accuracy, _SLOW[1])
                size = sparsity.factor_size * self._problem.components**2
                for some in slices(len(rows), int(_NEWTON_ENTRIES / size)):
                    self._newton(alpha, rows[some], accuracy)
                # A stiff f at the last iterate but one is far from that at the solution.
                self._driver.require_finite(self._load(alpha[slow], slow), level.t)
        return alpha, self._loads

    def _iterate(
        self,
        correct: Callable[[Array, Array], Array],
        alpha: Array,
        rows: Array,
        accuracy: float,
        rate: float,
    ) -> Array:
        """Improve some rows of α in place. Return those that are too slow, left as they were."""
        slow, x, last = [rows[:0]], alpha[rows], None
        while len(rows):
            update = correct(self._defect(x, rows), rows)
            x -= update
            size = row_norms(update)
            if last is None:
                allowed, last = self._allowed(x, size, accuracy), np.full(len(rows), np.inf)
                error = size
            else:  # This is what is left if the corrections go on falling at this rate.
                error = size * size / (last - size).clip(1e-300)
            is_done = (error <= allowed) & np.isfinite(size)
            is_going = ~is_done & (size < rate * last)
            alpha[rows[is_done]] = x[is_done]
            slow.append(rows[~is_done & ~is_going])
            rows, x, last, allowed = (a[is_going] for a in (rows, x, size, allowed))
        return np.sort(np.concatenate(slow))

    def _newton(self, alpha: Array, rows: Array, accuracy: float) -> None:
        """Solve for some rows of α in place, or raise."""
        level, entries, x = self._level, self._propagator.entries(self._propagator.c), alpha[rows]
        defect = self._defect(x, rows)
        # The predictor may have left the driver's domain, as by overshooting below 0.
        if (is_out := ~np.isfinite(row_norms(defect))).any():
            x[is_out] = self._propagator.field(self._extra[rows], rows)[is_out]
            defect = self._defect(x, rows)
        self._driver.require_finite(defect, level.t)
        allowed = None
        for _ in range(NEWTON_ITERATIONS):
            (call,) = self._driver.calls(level.t, level.states[rows], x, self._beta[rows])
            correct = self._correction(call, entries if len(entries) == 1 else entries[rows])
            update = correct(defect)
            size = row_norms(update)
            allowed = self._allowed(x, size, accuracy) if allowed is None else allowed
            is_going = ~(size <= allowed)
            x[~is_going] -= update[~is_going]
            self._damped_step(correct, x, rows, defect, update, np.flatnonzero(is_going))
            alpha[rows] = x
            rows, x, defect, allowed = (a[is_going] for a in (rows, x, defect, allowed))
            if not len(rows):
                return
        raise not_converged(level.t)

    def _damped_step(
        self,
        correct: Callable[[Array], Array],
        x: Array,
        rows: Array,
        defect: Array,
        update: Array,
        left: Array,
    ) -> None:
        """Move the rows `left` of x and its defect, by as much as makes the next update smaller."""
        size = row_norms(update)
        for halvings in range(HALVINGS):
            if not len(left):
                return
            trial = x[left] - update[left] / 2**halvings
            found = self._defect(trial, rows[left])
            is_finite = np.isfinite(row_norms(found))
            defect[left] = np.where(is_finite[:, None, None], found, 0.0)
            is_better = is_finite & (row_norms(correct(defect))[left] < size[left])
            x[left[is_better]], left = trial[is_better], left[~is_better]
        raise not_converged(self._level.t)

    def _load(self, x: Array, rows: Array) -> Array:
        f = self._driver.loads(self._level.t, self._level.states[rows], x, self._beta[rows])
        self._loads[rows] = f = f + self._extra[rows]
        return f

    def _defect(self, x: Array, rows: Array) -> Array:
        return x - self._propagator.field(self._load(x, rows), rows)

    def _correction(self, call: Call, entries: Array) -> Callable[[Array], Array]:
        """The map (B + c J)⁻¹ B, for the entries (m or 1, count) of B and J at a call's samples."""
        sparsity = self._tables.sparsity
        solver, product = (
            sparsity.coupled_solver(self._jacobians(call, entries)),
            sparsity.multiplier(entries),
        )

        def correct(defect: Array) -> Array:
            update = np.zeros(defect.shape)
            update[..., : self._n] = solver(product(defect)[..., : self._n])
            return update

        return correct

    def _allowed(self, x: Array, first: Array, accuracy: float) -> Array:
        """The error that may stay. After a stiff transient, the first correction is not small."""
        size = row_norms(x)
        return accuracy * np.fmin(first, self._share * size) + ROUNDING * (self._level.scale + size)

    def _jacobians(self, call: Call, entries: Array) -> Array:
        """The entries (m or 1, components, components, count) of `entries` plus c J."""
        problem, tables, c = self._problem, self._tables, self._propagator.c
        full, width = tables.full, problem.components
        reaction = slopes(problem, full, call, "q", self._level.scale)
        own = np.einsum("pmii->pmi", reaction)
        is_absorbed = not problem.has_random_diffusion and own.min() < -_MOST_GROWTH / c
        decay = self._propagator.slowest_rate() if is_absorbed else 0.0
        np.maximum(own, -decay - _MOST_GROWTH / c, out=own)
        terms = [(tables.values, reaction)]
        if "grad_q" in call.integrand.names:
            flow = slopes(problem, full, call, "grad_q", self._level.scale)
            terms += zip(tables.gradients, np.moveaxis(flow, 3, 0), strict=True)
        jacobians = sum(
            tables.sparsity.assembled(
                tables.values,
                trials,
                full.weights[:, None] * _rounded(values).reshape(len(full), -1),
            )
            for trials, values in terms
        )
        jacobians = np.reshape(jacobians, (call.samples, width, width, -1))
        return c * jacobians + np.eye(width)[:, :, None] * entries[:, None, None]


def _rounded(values: Array) -> Array:
    fractions, exponents = np.frexp(values)
    return np.ldexp(np.rint(_DIGITS * fractions) / _DIGITS, exponents)
