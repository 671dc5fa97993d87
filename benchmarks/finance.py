"""The call spread under two rates, beside a loop over StOpt's regressors, in equal time."""

from itertools import product

import numpy as np
from pystopt import regression

import dolfinx_bspde as bspde
from benchmarks.harness import COMM, Row, timed
from tests import reference

BUDGET, SEEDS, T = 0.6, 6, 0.25
REGRESSORS = {
    "8 linear cells": lambda w: regression.LocalLinearRegression(False, w, np.array([8], np.int32)),
    "24 linear cells": lambda w: regression.LocalLinearRegression(
        False, w, np.array([24], np.int32)
    ),
    "Hermite degree 7": lambda w: regression.GlobalHermiteRegression(False, w, 7),
}


def stopt_loop(regressor, steps, paths, seed):
    """With the usual savings: antithetic paths, and Z and the path sums centred by their fits."""
    market, h = reference.Market(), T / steps
    half = np.sqrt(h) * np.random.default_rng(seed).normal(size=(steps, paths // 2))
    dw = np.c_[half, -half]
    w = dw.cumsum(axis=0)
    y = reference.spread_payoff(market.price(T, w[-1]))
    for j in reversed(range(steps)):
        expect = REGRESSORS[regressor](w[j - 1 : j]).getAllSimulations if j else np.mean
        mean = expect(y)
        z = expect((y - mean) * dw[j] / h)
        y = y + h * market.g(mean, z) - z * dw[j]
    return np.array([y.mean(), z])


def ours(basis, seed):
    options = {"regression": bspde.Splines(96), "samples": 768, "steps": 64, "seed": seed}
    solution = bspde.solve(reference.call_spread(), basis, scheme="exponential", **options)
    return reference.at_middle(solution)


def score(run):
    """The median time, and the root mean square errors of Y0 and Z0 over the seeds."""
    seconds, values = zip(*(timed(lambda k=k: run(k)) for k in range(SEEDS)), strict=True)
    return np.median(seconds), np.sqrt(
        np.mean((np.array(values) - reference.CALL_SPREAD) ** 2, axis=0)
    )


def rows():
    basis = reference.sine_basis(COMM)
    seconds, errors = score(lambda seed: ours(basis, seed))
    rivals = {}
    for name, steps in product(REGRESSORS, (8, 16, 32)):
        pilot, _ = timed(lambda name=name, steps=steps: stopt_loop(name, steps, 100_000, 0), 2)
        paths = int(100_000 * max(BUDGET, seconds) / pilot)
        label = f"{name}, {steps} steps, {paths} paths"
        rivals[label] = score(lambda seed, at=(name, steps, paths): stopt_loop(*at, seed))
    for k, value in enumerate(("Y0", "Z0")):
        label, (time, theirs) = min(rivals.items(), key=lambda rival: rival[1][1][k])
        detail = (
            f"{theirs[k]:.1e} in {time:.2f} s ({label}) against {errors[k]:.1e} in {seconds:.2f} s"
        )
        yield Row(
            f"call spread: StOpt's best error in {value} over ours",
            theirs[k] / errors[k],
            detail,
            10,
        )
