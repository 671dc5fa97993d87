"""A nonlinear BSPDE on the mesh in a file, of any dimension and in any unit of length.

    dq = (-κ Δq + sin q + r / 2 - cos² W) dt + r dW,    q(T) = φ(x) cos(W(T) + x₀ / 2L),

where φ is the first mode scaled to a height of 1, L = 1 / √λ₁ and κ = 2 L². Copy it and edit.
"""

import argparse
import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from picture import draw

import dolfinx_bspde as bspde


def main(args: argparse.Namespace, comm: MPI.Intracomm) -> None:
    data = bspde.read_mesh(args.mesh, comm)
    ground = bspde.eigenbasis(data, n=1)
    length, bump = ground.eigenvalues[0] ** -0.5, ground[0]
    bump.x.array[:] /= comm.allreduce(abs(bump.x.array).max(initial=0), op=MPI.MAX)

    basis = bspde.eigenbasis(data, n=args.modes, diffusion=2 * length**2)
    problem = bspde.Problem(
        T=0.5,
        terminal=lambda x, w, bump: bump * np.cos(w + 0.5 * x[0] / length),
        driver=lambda w, q, r: np.sin(q) + 0.5 * r - np.cos(w) ** 2,
        coefficients={"bump": bump},
    )
    settings = {name: getattr(args, name) for name in ("steps", "samples", "seed", "checkpoint")}
    solution = bspde.solve(problem, basis, **settings)

    stem = args.output / args.mesh.stem
    solution.write(f"{stem}.pvd", times=solution.times[:: max(1, args.steps // 16)])
    basis.write(f"{stem}_modes.pvd")
    fields = {
        "q at t = 0": solution.q(0.0),
        "standard deviation of q at T/2": solution.std("q", 0.25),
        "mean of r at T/2": solution.mean("r", 0.25),
    }
    draw(Path(f"{stem}.png"), fields)
    dx = ufl.dx(data.mesh)
    integrals = [fem.assemble_scalar(fem.form(f * dx)) for f in (solution.q(0.0) ** 2, 1)]
    size = np.sqrt(np.divide(*comm.allreduce(np.array(integrals))))
    if comm.rank == 0:
        print(solution)
        print(f"root mean square of q(0): {size:.5f}")
        print(f"wrote {stem}.pvd, {stem}_modes.pvd and {stem}.png")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    default = Path(__file__).parents[1] / "meshes" / "bean.msh"
    parser.add_argument("--mesh", type=Path, default=default, help="a mesh file")
    parser.add_argument("--modes", type=int, default=40, help="number of eigenfunctions")
    parser.add_argument("--steps", type=int, default=64, help="number of time steps")
    parser.add_argument("--samples", type=int, default=128, help="number of samples")
    parser.add_argument("--seed", type=int, default=0, help="selects the samples")
    parser.add_argument(
        "--checkpoint", type=Path, help="a file to save progress in and resume from"
    )
    parser.add_argument("--output", type=Path, default="out", help="folder for the results")
    try:
        main(parser.parse_args(), MPI.COMM_WORLD)
    except bspde.BSPDEError as error:
        sys.exit(f"error: {error}" if MPI.COMM_WORLD.rank == 0 else 1)
