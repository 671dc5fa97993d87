"""Heat in a plate whose conductivity is a random field of 50 reverting terms.

The plate is heated evenly, and its rim is cold. q is the heat still to come. r has a field for
each term: the change of q when that term's noise jumps.
"""

import argparse
from itertools import product
from pathlib import Path

from mpi4py import MPI

import numpy as np

import dolfinx_bspde as bspde

PLATE = """\
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 2, 1, 0.3};
Disk(2) = {0.6, 0.5, 0, 0.2};
BooleanDifference { Surface{1}; Delete; } { Surface{2}; Delete; }
Mesh.MeshSizeMax = 0.12;
Mesh.ElementOrder = 2;
"""

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--terms", type=int, default=50, help="of the conductivity's logarithm")
parser.add_argument("--tol", type=float, default=3e-2, help="the relative error to reach")
parser.add_argument("--output", type=Path, default="out", help="folder for the results")
args, comm = parser.parse_args(), MPI.COMM_WORLD

# Shorter waves are weaker, and revert faster.
waves = sorted(product(np.arange(args.terms) / 2, range(args.terms)), key=np.linalg.norm)
waves, ranks = np.pi * np.array(waves[: args.terms]), np.arange(1, args.terms + 1)
factors = bspde.OrnsteinUhlenbeck(initial=0.0, rate=np.sqrt(ranks), volatility=ranks**-1.5)


def conductivity(x, state):
    shapes = np.cos(waves[:, :, None] * x[:2]).prod(axis=1)  # (terms, points)
    return 0.1 * np.exp(state[:, :, 0].T @ shapes)  # (samples, points)


script = args.output / "medium.geo"
if comm.rank == 0:  # the only rank that reads it
    args.output.mkdir(parents=True, exist_ok=True)
    script.write_text(PLATE)
problem = bspde.Problem(1.0, lambda: 0.0, lambda: -1.0, state=factors, diffusion=conductivity)
solution = bspde.solve(problem, bspde.read_mesh(script, comm), tol=args.tol)
solution.save(args.output / "medium.h5")
solution.plot().savefig(args.output / "medium.png")

q, r = (solution.evaluate(field, 0.0, points=[(1.4, 0.5)]).ravel() for field in "qr")
if comm.rank == 0:
    print(f"{solution}\nq(0) at (1.4, 0.5): {q[0]:.4f}\nr(0) there for the first term: {r[0]:.4f}")
