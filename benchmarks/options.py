"""Options in Heston's model beside QuantLib's finite differences, and one with three variances."""

from functools import partial
from itertools import product

import numpy as np
import QuantLib as ql

import dolfinx_bspde as bspde
from benchmarks.harness import COMM, Row, timed
from demos.stochastic_volatility import BARRIER_MARKET, PUT_MARKET
from tests.reference import options
from tests.reference.heston import TODAY, model

SCHEMES = {
    "Hundsdorfer": ql.FdmSchemeDesc.Hundsdorfer(),
    "modified Craig-Sneyd": ql.FdmSchemeDesc.ModifiedCraigSneyd(),
    "Douglas": ql.FdmSchemeDesc.Douglas(),
}
# Steps, prices and variances. The barrier's error is of first order in the step, and on some of
# these grids cancels against that of the others.
BARRIER_GRIDS = [
    (800, 100, 25),
    (1600, 200, 50),
    (6400, 50, 25),
    (6400, 100, 25),
    (6400, 100, 50),
    (12800, 100, 50),
    (25600, 100, 50),
]
PUT_GRIDS = [
    (200, 200, 25),
    (400, 200, 50),
    (400, 400, 50),
    (400, 200, 100),
    (800, 400, 50),
    (1600, 400, 50),
    (800, 800, 100),
    (1600, 800, 100),
]


def their_barrier_error(grid, damping, scheme):
    payoff, exercise = ql.PlainVanillaPayoff(ql.Option.Call, 100), ql.EuropeanExercise(TODAY + 360)
    call = ql.DoubleBarrierOption(ql.DoubleBarrier.KnockOut, 80, 130, 0, payoff, exercise)
    call.setPricingEngine(
        ql.FdHestonDoubleBarrierEngine(model(BARRIER_MARKET, 100), *grid, damping, scheme)
    )
    return abs(call.NPV() - options.barrier_call().values[0])


def their_put_error(grid, damping, scheme):
    """At the money alone, as each spot takes a solve of its own."""
    put = ql.VanillaOption(
        ql.PlainVanillaPayoff(ql.Option.Put, 10), ql.AmericanExercise(TODAY, TODAY + 90)
    )
    put.setPricingEngine(ql.FdHestonVanillaEngine(model(PUT_MARKET, 10), *grid, damping, scheme))
    return abs(put.NPV() - options.heston_puts().values[2])


def theirs(error, grids):
    """The seconds, the error and a label for every grid and scheme; Douglas's also with damping."""
    return [
        (*timed(partial(error, grid, damping, SCHEMES[name])), f"{name}, {grid}, {damping} damped")
        for grid, name, damping in product(grids, SCHEMES, (0, 2))
        if name == "Douglas" or not damping
    ]


def ours(option, tol):
    """The plain call on 60 cells, from the mesh on: the seconds and the worst error."""
    seconds, solution = timed(lambda: option.solve(COMM, 60, tol), 2)
    return seconds, abs(option.errors(solution)).max()


def rows():
    seconds, error = ours(options.barrier_call(), 2e-3)
    # QuantLib gets half as long again, so that no grid falls just short.
    time, best, label = min(
        (run for run in theirs(their_barrier_error, BARRIER_GRIDS) if run[0] <= 1.5 * seconds),
        key=lambda run: run[1],
    )
    detail = f"{best:.1e} in {time:.2f} s ({label}) against {error:.1e} in {seconds:.2f} s"
    yield Row(
        "barrier call: QuantLib's best error over ours, in equal time", best / error, detail, 10
    )

    seconds, error = ours(options.heston_puts(), 2e-2)
    runs = theirs(their_put_error, PUT_GRIDS)
    time, best, label = min(
        [run for run in runs if run[1] <= error] or [min(runs, key=lambda run: run[1])]
    )
    detail = (
        f"{error:.1e} at five spots in {seconds:.2f} s against {best:.1e} in {time:.2f} s ({label})"
    )
    yield Row(
        "American put: our time over QuantLib's least, to our error",
        seconds / time,
        detail,
        at_most=3,
    )

    market = options.ThreeFactors()
    option = market.option()
    basis = bspde.eigenbasis(option.mesh(COMM, 100), 40)
    settings = {
        "scheme": "exponential",
        "steps": 1 - np.linspace(1, 0, 65) ** 1.5,
        "regression": bspde.Polynomials(5),
    }
    seconds, solution = timed(lambda: bspde.solve(option.problem, basis, **settings))
    (price,) = option.errors(solution)
    time, runs = timed(lambda: [market.monte_carlo(250_000, 100, seed) for seed in range(16)])
    mean, deviation = np.mean(runs, axis=0) / [1, 4]
    detail = f"{price:.4f} in {seconds:.0f} s against {mean:.4f} ± {deviation:.4f} in {time:.0f} s"
    yield Row(
        "three variances: the gap to Monte Carlo, in standard errors",
        abs(price - mean) / deviation,
        detail,
        at_most=3,
    )
