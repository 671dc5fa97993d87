"""A nonlinear BSPDE on the unit disc.

dq = (-Δq + sin q + r / 2) dt + r dW,    q(T) = (1 - |x|²) cos W(T),    T = 1/4.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
from reference import point_values

import dolfinx_bspde as bspde

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--output", type=Path, default="out", help="folder for the results")
args = parser.parse_args()

mesh = bspde.domains.disk(MPI.COMM_WORLD, radius=1.0, h=0.05)
basis = bspde.eigenbasis(mesh, n=30, degree=2)
problem = bspde.Problem(
    T=0.25,
    terminal=lambda x, w: (1 - x[0] ** 2 - x[1] ** 2) * np.cos(w),
    driver=lambda q, r: np.sin(q) + 0.5 * r,
)
solution = bspde.solve(problem, basis, steps=64, samples=256, seed=1)
solution.write(args.output / "disk.pvd", times=solution.times[::4])

q, r = (point_values(field(0.0), [(0, 0)])[0] for field in (solution.q, solution.r))
if mesh.comm.rank == 0:
    print(solution)
    print(f"q(0) at the centre: {q:.5f}\nr(0) at the centre: {r:.5f}")
