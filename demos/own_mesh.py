"""A heat source that wanders at random, on the mesh in a file. Copy this and edit it.

    dq = (-κ Δq + q³ - source) dt + r dW,    q(T) = 0,    T = 1.

The source is a small spot in the thick of the domain, shifted along x[0] by L sin W. So q is the
heat still to come, given where the spot is now, and r is how that changes when the spot moves.
The mesh may have any dimension and unit of length: L = 1 / √λ₁ is its own scale, and κ = L².
"""

import argparse
import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np

import dolfinx_bspde as bspde

BEAN = """\
// A smooth, non-convex plate with a round hole.
SetFactory("OpenCASCADE");
For k In {1 : 24}
  angle = 2 * Pi * k / 24;
  radius = 1 + 0.3 * Cos(2 * angle) - 0.2 * Sin(3 * angle + Pi);
  Point(k) = {radius * Cos(angle), radius * Sin(angle), 0};
EndFor
Spline(1) = {1 : 24, 1};
Circle(2) = {0.55, 0.2, 0, 0.22};
Curve Loop(1) = {1};
Curve Loop(2) = {2};
Plane Surface(1) = {1, 2};
Physical Surface("plate", 1) = {1};
Physical Curve("rim", 2) = {1};
Physical Curve("hole", 3) = {2};
Mesh.MeshSizeMax = 0.09;
Mesh.ElementOrder = 2;
"""


def centre_and_length(data):
    """Where the lowest mode peaks, and L."""
    ground = bspde.eigenbasis(data, n=1)
    height, x = abs(ground[0].x.array), ground.V.tabulate_dof_coordinates()
    own = [(height.max(), *x[height.argmax()])] if len(x) else []
    _, *centre = max(data.mesh.comm.allreduce(own))
    return np.array(centre), ground.eigenvalues[0] ** -0.5


def wandering_source(centre, length):
    def driver(x, w, q):
        offset = (x - centre[:, None]) / length
        squared = (offset[0] - np.sin(w)) ** 2 + offset[1] ** 2 + offset[2] ** 2
        return q * q * q - 4 * np.exp(-2 * squared)

    return driver


def main(args, comm):
    if args.mesh is None:
        args.mesh = args.output / "bean.geo"
        if comm.rank == 0:  # the only rank that reads it
            args.output.mkdir(parents=True, exist_ok=True)
            args.mesh.write_text(BEAN)
    data = bspde.read_mesh(args.mesh, comm, h=args.h)
    centre, length = centre_and_length(data)
    basis = bspde.eigenbasis(data, n=args.modes, diffusion=length**2)
    problem = bspde.Problem(T=1.0, terminal=lambda: 0.0, driver=wandering_source(centre, length))

    # Steps or samples of your own might put a tolerance out of reach.
    tol = args.tol or (None if args.steps or args.samples else 1e-2)
    options = {name: getattr(args, name) for name in ("steps", "samples", "seed", "checkpoint")}
    try:
        solution = bspde.solve(problem, basis, scheme="exponential", tol=tol, adapt=True, **options)
    except bspde.ToleranceError as error:
        solution = error.solution
        if comm.rank == 0:
            print(f"warning: {error}", file=sys.stderr)
    estimate = solution.estimate_error()

    stem = args.output / args.mesh.stem
    solution.write(f"{stem}.pvd", times=np.linspace(0, 1, 17))
    basis.write(f"{stem}_modes.pvd")
    figure = solution.plot()
    figure.suptitle(
        "A heat source that wanders: the heat to come $q$, and its response $r$ to a move"
    )
    figure.savefig(f"{stem}.png")
    peak = solution.evaluate("q", 0.0, centre[:, None]).item()
    if comm.rank == 0:
        print(data, solution, estimate, sep="\n")
        print(f"q(0) under the source: {peak:.5f}")
        print(f"wrote {stem}.pvd, {stem}_modes.pvd and {stem}.png")
    return solution


parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
parser.add_argument("--mesh", type=Path, help="a mesh or CAD file; by default a plate with a hole")
parser.add_argument("--h", type=float, help="cell size, for a CAD file or a Gmsh script")
parser.add_argument(
    "--tol", type=float, help="relative error; 1e-2 unless steps or samples are set"
)
parser.add_argument("--modes", type=int, default=6, help="eigenfunctions to start from")
parser.add_argument("--steps", type=int, help="number of time steps")
parser.add_argument("--samples", type=int, help="number of samples")
parser.add_argument("--seed", type=int, default=0, help="selects the samples")
parser.add_argument("--checkpoint", type=Path, help="a file to save progress in and resume from")
parser.add_argument("--output", type=Path, default="out", help="folder for the results")

if __name__ == "__main__":
    try:
        main(parser.parse_args(), MPI.COMM_WORLD)
    except bspde.BSPDEError as error:
        sys.exit(f"error: {error}" if MPI.COMM_WORLD.rank == 0 else 1)
