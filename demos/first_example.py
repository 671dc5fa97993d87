"""A nonlinear BSPDE on the unit disc.

dq = (-Δq + sin q + r / 2) dt + r dW,    q(T) = (1 - |x|²) cos W(T),    T = 1/4.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np

import dolfinx_bspde as bspde

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--output", type=Path, default="out", help="folder for the results")
args = parser.parse_args()

mesh = bspde.domains.disk(MPI.COMM_WORLD, h=0.1)
problem = bspde.Problem(
    T=0.25,
    terminal=lambda x, w: (1 - x[0] ** 2 - x[1] ** 2) * np.cos(w),
    driver=lambda q, r: np.sin(q) + 0.5 * r,
)
solution = bspde.solve(problem, mesh, tol=1e-3)
solution.write(args.output / "disk.pvd", times=np.linspace(0, 0.25, 11))
solution.plot().savefig(args.output / "disk.png")

q, r = (solution.evaluate(field, 0.0, [0, 0]).item() for field in "qr")
estimate = solution.estimate_error()
if mesh.comm.rank == 0:
    print(solution, estimate, sep="\n")
    print(f"q(0) at the centre: {q:.5f}\nr(0) at the centre: {r:.5f}")
