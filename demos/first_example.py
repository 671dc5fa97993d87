"""A nonlinear BSPDE on the unit disc.

dq = (-Δq + sin q + r / 2) dt + r dW,    q(T) = (1 - |x|²) cos W(T),    T = 1/4.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import geometry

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

centre, fields = np.zeros((1, 3)), (solution.q(0.0), solution.r(0.0))
near = geometry.compute_collisions_points(geometry.bb_tree(mesh, 2, padding=1e-10), centre)
cells = geometry.compute_colliding_cells(mesh, near, centre).links(0)[:1]
found = [field.eval(centre, cells).item() for field in fields if len(cells)]
q, r = next(filter(None, mesh.comm.allgather(found)))  # from a rank that holds the centre
if mesh.comm.rank == 0:
    print(solution)
    print(f"q(0) at the centre: {q:.5f}\nr(0) at the centre: {r:.5f}")
