"""The baseline: least-squares Monte Carlo as in the textbooks, with the same modes.

It simulates paths, regresses α and α ΔW / h on the state at the start of each step, and projects
the driver with the full rule. To be fair to it, it uses the package's own blocked kernel, and it
evaluates the driver once a step, explicitly.

`python -m benchmarks.textbook` searches for its best settings.
"""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial.hermite_e import hermevander

import dolfinx_bspde as bspde
from benchmarks.harness import disc_basis
from dolfinx_bspde.backward.quadrature.kernel import project
from tests import reference
from tests.helpers.tables import tabulate


@dataclass
class TextbookSolution:
    basis: bspde.Eigenbasis
    times: np.ndarray
    alpha: dict
    beta: dict

    def q(self, t, w):
        return self._function(self.alpha[t], t, w)

    def r(self, t, w):
        return self._function(self.beta[t], t, w)

    def _function(self, coefficients, t, w):
        function = self.basis[0]
        values = hermevander(w / np.sqrt(t or 1), len(coefficients) - 1)[0] @ coefficients
        function.x.array[:] = self.basis._data.modes @ values
        return function


def solve(problem, basis, steps, samples, degree, seed=0):
    problem = problem._data
    rule = tabulate(basis).full
    times, h = np.linspace(0, problem.T, steps + 1), problem.T / steps
    increments = np.sqrt(h) * np.random.default_rng(seed).normal(size=(steps, samples, 1))
    w = np.r_[np.zeros((1, samples, 1)), increments.cumsum(axis=0)]
    solution = TextbookSolution(basis, times, {}, {})

    def regression(j):
        matrix = hermevander(w[j, :, 0] / np.sqrt(times[j] or 1), degree if j else 0)
        return matrix, np.linalg.pinv(matrix)

    alpha = project(rule, problem.call(problem.terminal, problem.T, w[-1]))[:, 0]
    solution.alpha[times[-1]] = regression(steps)[1] @ alpha
    for j in reversed(range(steps)):
        t, (matrix, inverse) = times[j], regression(j)
        solution.beta[t] = inverse @ (alpha * increments[j] / h)
        mean, beta = matrix @ (inverse @ alpha), matrix @ solution.beta[t]
        call = problem.call(problem.driver, t, w[j], q=mean[:, None], r=beta[:, None, None])
        alpha = (mean - h * project(rule, call)[:, 0]) / (1 + h * basis.eigenvalues)
        solution.alpha[t] = inverse @ alpha
    return solution


if __name__ == "__main__":
    # The errors of time step and sampling dwarf those of space, so a coarse mesh ranks settings.
    wave, basis = reference.wave(), disc_basis(30, h=0.2)
    for steps in (8, 12, 16, 24):
        for degree in (4, 5, 6, 7):
            samples = 85_000 // (steps + 1)
            runs = [solve(wave.problem, basis, steps, samples, degree, seed) for seed in (0, 1)]
            q, r = np.mean([reference.relative_errors(run, wave) for run in runs], axis=0)
            print(f"{steps} steps, {samples} samples, degree {degree}: q {q:.3f}, r {r:.3f}")
