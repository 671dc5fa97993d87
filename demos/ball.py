"""A BSPDE in the unit ball, beside its exact solution.

dq = (-Δq + q + 0.7 r) dt + r dW,    q(T) = sinc|x| cos W(T),    T = 0.1.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np

import dolfinx_bspde as bspde

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--h", type=float, default=0.2, help="cell size")
parser.add_argument("--steps", type=int, default=256, help="number of time steps")
parser.add_argument("--output", type=Path, default="out", help="folder for the results")
args = parser.parse_args()


def shape(x):
    return np.sinc(np.linalg.norm(x, axis=0))


def exact(t, x, w):
    return shape(x) * np.exp(-(np.pi**2 + 1.5) * (T - t)) * np.cos(w - 0.7 * (T - t))


T = 0.1
basis = bspde.eigenbasis(bspde.domains.ball(MPI.COMM_WORLD, h=args.h), n=10)
problem = bspde.Problem(T, lambda x, w: shape(x) * np.cos(w), lambda q, r: q + 0.7 * r)
solution = bspde.solve(problem, basis, steps=args.steps)
solution.write(args.output / "ball.xdmf", times=np.linspace(0, T, 5))
solution.plot().savefig(args.output / "ball.png")

error = solution.error(q=exact).q
if MPI.COMM_WORLD.rank == 0:
    print(solution)
    print(f"relative error of q: {error:.2e}")
