"""A terminal value that is a function of the whole Brownian path.

    dq = -Δq dt + r dW on (0, π),    q(1) = sin x cos(1 + ∫₀¹ W dt).

The solver sees only the function of `path`. Its answer is compared with the exact one, at t = 0 and
along a path of our own.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
from scipy.integrate import cumulative_trapezoid

import dolfinx_bspde as bspde

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--terms", type=int, default=4, help="Wiener integrals in the state")
parser.add_argument("--output", type=Path, default="out", help="folder for the results")
args = parser.parse_args()

comm = MPI.COMM_WORLD
basis = bspde.eigenbasis(bspde.domains.interval(comm, length=np.pi, h=0.1), 1)
problem = bspde.Problem(
    T=1.0,
    terminal=lambda x, path: np.sin(x[0]) * np.cos(1 + np.trapezoid(path.w, path.times, axis=0)),
    state=bspde.WienerChaos(args.terms),
)
solution = bspde.solve(problem, basis, scheme="exponential", steps=16)
solution.write(args.output / "path_dependent.pvd")
solution.plot().savefig(args.output / "path_dependent.png")

times = np.linspace(0, 1, 401)
w = 0.8 * np.sin(7 * times)
tau, area = 1 - times, cumulative_trapezoid(w, times, initial=0)
exact = np.exp(-tau - tau**3 / 6) * np.cos(1 + area + tau * w)
path, x = solution.path(w=w, times=times), np.linspace(0, np.pi, 50)
errors = [
    abs(solution.evaluate("q", t, x, path.state(t)) - value * np.sin(x)).max()
    for t, value in zip(times[::25], exact[::25], strict=True)
]
if comm.rank == 0:
    print(solution)
    print(f"share of the variance that the state misses: {solution.missed_variance:.1e}")
    print(f"largest error of q(0): {errors[0]:.1e}")
    print(f"largest error along the given path: {max(errors):.1e}")
