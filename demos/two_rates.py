"""A call spread, hedged where borrowing costs more than lending: a nonlinear BSDE with kinks.

The stock S is the state. On (0, π), the driver -g(q, r) - q and the terminal value payoff · sin x
give q = Y sin x and r = Z sin x, where -dY = g(Y, Z) dt - Z dW. Ruijter and Oosterlee's values are
Y0 = 2.95845 and Z0 = 0.5532, and with --borrowing 3.01 they are 6.375 and -4.690.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
from matplotlib.figure import Figure

import dolfinx_bspde as bspde

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--borrowing", type=float, default=0.06, help="the rate to borrow at")
parser.add_argument("--output", type=Path, default="out", help="folder for the plot")
args = parser.parse_args()

GROWTH, SIGMA, LENDING = 0.05, 0.2, 0.01


def g(y, z):
    loan, premium = np.maximum(z / SIGMA - y, 0), (GROWTH - LENDING) * z / SIGMA
    return (args.borrowing - LENDING) * loan - LENDING * y - premium


def payoff(price):
    return np.maximum(price - 95, 0) - 2 * np.maximum(price - 105, 0)


problem = bspde.Problem(
    T=0.25,
    terminal=lambda x, state: payoff(state[0]) * np.sin(x[0]),
    driver=lambda q, r: -g(q, r) - q,
    state=bspde.Diffusion(
        initial=[100.0],
        drift=lambda state: [GROWTH * state[0]],
        volatility=lambda state: [[SIGMA * state[0]]],
    ),
)
basis = bspde.eigenbasis(bspde.domains.interval(MPI.COMM_WORLD, length=np.pi, h=0.2), 1)
solution = bspde.solve(problem, basis, scheme="exponential", regression=bspde.Splines(80))

y0, z0 = (solution.evaluate(field, 0.0, np.pi / 2).item() for field in "qr")
prices = np.linspace(85, 118, 67)
values = {t: solution.evaluate("q", t, np.pi / 2, prices) for t in (0, 0.2, 0.25)}
if MPI.COMM_WORLD.rank == 0:
    print(solution)
    print(f"Y0: {y0:.5f}\nZ0: {z0:.5f}")
    figure = Figure(figsize=(5, 3.4), layout="constrained")
    axes = figure.add_subplot(xlabel="stock price", ylabel="value Y", title="A call spread")
    for t, curve in values.items():
        axes.plot(prices, curve, label=f"t = {t}")
    axes.legend()
    args.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.output / "two_rates.png", dpi=110)
