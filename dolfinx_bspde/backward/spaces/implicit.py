"""Solves x + gain · F(x) = b for each sample by itself, so that the ranks need not talk."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...support.arrays import Array, row_norms
from ...support.errors import ConvergenceError
from .anderson import Anderson

NEWTON_ITERATIONS = 60
"""The most for one equation. An exponential driver loses only one unit in each."""

HALVINGS = 30
"""The most in a line search. A step that is a billion times too long has no sound direction."""

ROUNDING = 1e-13
"""The error that may always stay, over the solution's size. No iteration does better."""

_ANDERSON_ITERATIONS = 30  # Beyond so many, a Jacobian is cheaper.
_RELAXATIONS, _RELAXED = 300, 0.4  # That share of the residual is stable for slopes below 5.
_NEWTON_SAMPLES = 128  # So many at a time bound the Jacobians' memory.
_DIFFERENCE = 1e-7  # The root of the rounding error is best for a one-sided quotient.
_DESCENT = 1e-4  # A step must gain this share of the predicted fall (Armijo's rule).


@dataclass(frozen=True)
class ImplicitEquation:
    """The equation of one step.

    Attributes:
        function: F(x, rows), for the samples with these indices. It may return NaN.
        gain, b: (m, d); the former is positive.
        tolerance, floor: The relative and the absolute error allowed.
        agree: Turns "I have work left" into "some rank has", where F is collective.
        require_finite: Raises for values of F that are not finite.
        t: The time, for messages.
        may_fold: Whether any stable root will do, as where F holds a fit that wiggles.
        preconditioner: (d, d), roughly the inverse of the left side's derivative.
    """

    function: Callable[[Array, Array], Array]
    gain: Array
    b: Array
    tolerance: float
    floor: float
    agree: Callable[[object], bool]
    require_finite: Callable[[Array], None]
    t: float
    may_fold: bool = False
    preconditioner: Array | None = None

    def residual(self, x: Array, rows: Array) -> Array:
        """The left side minus the right."""
        return x + self.gain[rows] * self.function(x, rows) - self.b[rows]

    def threshold(self, x: Array, rows: Array) -> Array:
        """The error that is small enough at each sample."""
        return self.tolerance * (row_norms(x) + row_norms(self.b[rows])) + self.floor


def solve_implicit(equation: ImplicitEquation, guess: Array, safe_guess: Array) -> Array:
    """Anderson's iteration from the guess; where that fails, Newton's from the safe one."""
    x = guess.copy()
    with np.errstate(all="ignore"):
        failed = _anderson(equation, x)
        if equation.may_fold:
            x[failed] = safe_guess[failed]
            failed = _relax(equation, x, failed)
        faults = []
        while equation.agree(len(failed)):
            rows, failed = failed[:_NEWTON_SAMPLES], failed[_NEWTON_SAMPLES:]
            x[rows] = safe_guess[rows]
            faults.append(_newton(equation, x, rows))
            if equation.agree(len(faults[-1])):
                break
    # Raised only now, as a rank must not leave while others wait for it in F.
    for residuals in faults:
        equation.require_finite(residuals)
    if any(map(len, faults)):
        raise not_converged(equation.t)
    return x


def not_converged(t: float) -> ConvergenceError:
    """The error for a step whose equation has no stable solution that could be found."""
    return ConvergenceError(
        f"The implicit equation at t = {t:.6g} did not converge to a stable solution."
        " Use more steps: within one, the driver must not make q grow by its own size. If this"
        " stays, the solution blows up or the driver is not continuous in q."
    )


def _anderson(equation: ImplicitEquation, result: Array) -> Array:
    """Improve `result` in place, and return the rows that failed."""
    rows: Array = np.arange(len(result))
    damping: Array = np.ones((len(rows), 1))
    x, failed, past = result.copy(), [rows[:0]], None
    for iteration in range(_ANDERSON_ITERATIONS):
        if not equation.agree(len(rows)):
            break
        residual = equation.residual(x, rows)
        if equation.preconditioner is not None:
            residual = residual @ equation.preconditioner.T
        error = row_norms(residual)  # This bounds the error of x wherever f grows with q.
        if past is None:
            past = Anderson(x, residual)
        else:
            fall = error / row_norms(past.residual)
            past.record(x, residual)
            if iteration == 1:
                damping, folds = _secant(past, equation.gain[rows])
                error[folds] = np.nan  # Newton's method takes these, as it checks the root.
            # The update shrinks the error once more, unless the driver is stiff.
            error *= np.minimum(1, np.maximum(2 * fall, 1 - damping.min(axis=1)))
        result[rows] = x = x - past.update(damping)
        sound = np.isfinite(error)
        failed.append(rows[~sound])
        going = sound & ~(error <= equation.threshold(x, rows))
        if not going.all():
            rows, x, damping = rows[going], x[going], damping[going]
            past.keep(going)
    return np.concatenate([*failed, rows])


def _relax(equation: ImplicitEquation, result: Array, rows: Array) -> Array:
    """Flow against the residual, over dips that trap Newton's method. Return the rows left."""
    failed = [rows[:0]]
    for _ in range(_RELAXATIONS):
        if not equation.agree(len(rows)):
            break
        residual = equation.residual(result[rows], rows)
        error = row_norms(residual)
        result[rows] -= _RELAXED * residual
        failed.append(rows[~np.isfinite(error)])
        rows = rows[np.isfinite(error) & (error > equation.threshold(result[rows], rows))]
    return np.concatenate([*failed, rows])


def _secant(past: Anderson, gain: Array) -> tuple[Array, Array]:
    """The damping for ∂f/∂q as one number, which most of a stiff driver is; and where it folds."""
    step, change = past.steps[:, 0], past.changes[:, 0]
    slope = np.sum(step * (change - step) / gain, axis=1) / row_norms(step) ** 2
    folds = np.sum(step * change / gain, axis=1) < 0
    return 1 / (1 + gain * np.nan_to_num(slope).clip(0)[:, None]), folds


def _newton(equation: ImplicitEquation, result: Array, rows: Array) -> Array:
    """Damped Newton in place, with a Jacobian of differences. Return the residuals of failures."""
    x = result[rows]
    residual = equation.residual(x, rows)
    failures, going = [], np.isfinite(row_norms(residual))
    failures.append(residual[~going])
    for _ in range(NEWTON_ITERATIONS):
        rows, x, residual = rows[going], x[going], residual[going]
        if not equation.agree(len(rows)):
            break
        jacobian = _jacobian(equation, x, rows, residual)
        update = np.linalg.solve(jacobian, residual[:, :, None])[:, :, 0]
        done = row_norms(update) <= equation.threshold(x, rows)
        result[rows[done]] = (x - update)[done]
        # A Jacobian that is not positive marks a root that is not the continuation of q.
        unstable = np.linalg.eigvals(jacobian[done]).real.min(axis=1, initial=1.0) <= 0
        stuck = _search_line(equation, x, rows, residual, update, np.flatnonzero(~done))
        failures += [residual[done][unstable], residual[stuck]]
        going = ~done
        going[stuck] = False
    else:
        failures.append(residual[going])
    return np.concatenate(failures)


def _jacobian(equation: ImplicitEquation, x: Array, rows: Array, residual: Array) -> Array:
    jacobian = np.empty((*x.shape, x.shape[1]))
    size = _DIFFERENCE * (row_norms(x) + row_norms(equation.b[rows]))
    size = np.where(size > 0, size, _DIFFERENCE * row_norms(residual) + 1e-100)[:, None]
    for k, unit in enumerate(np.eye(x.shape[1])):
        jacobian[:, :, k] = (equation.residual(x + size * unit, rows) - residual) / size
    unusable = ~np.isfinite(np.linalg.slogdet(jacobian)[1])
    jacobian[unusable] = np.eye(x.shape[1])
    return jacobian


def _search_line(
    equation: ImplicitEquation, x: Array, rows: Array, residual: Array, update: Array, left: Array
) -> Array:
    """Move x and its residual in place until that falls. Return where it never does."""
    for halvings in range(HALVINGS):
        if not equation.agree(len(left)):
            break
        trial = x[left] - update[left] / 2**halvings
        new = equation.residual(trial, rows[left])
        better = row_norms(new) < (1 - _DESCENT / 2**halvings) * row_norms(residual[left])
        x[left[better]], residual[left[better]] = trial[better], new[better]
        left = left[~better]
    return left
