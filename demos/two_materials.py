"""A part of two materials with an insulated side.

    dq = (-div(κ grad q) - (1 + sin W / 2)) dt + r dW,    q(T) = 0,    T = 4,

with κ = 1 in the steel and 8 in the copper. Long before T, q at W = 0 nears the steady
temperature under a unit source, which the demo also computes with plain DOLFINx.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from picture import draw

import dolfinx_bspde as bspde

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--modes", type=int, default=60, help="number of eigenfunctions")
parser.add_argument("--output", type=Path, default="out", help="folder for the results")
args = parser.parse_args()

data = bspde.read_mesh(Path(__file__).parents[1] / "meshes" / "bracket.geo", MPI.COMM_WORLD)
basis = bspde.eigenbasis(
    data, args.modes, diffusion={"steel": 1.0, "copper": 8.0}, dirichlet="cooled"
)
problem = bspde.Problem(4.0, lambda: 0.0, lambda w: -(1 + 0.5 * np.sin(w)))
solution = bspde.solve(problem, basis, scheme="exponential")
solution.write(args.output / "bracket.pvd", times=solution.times[::4])
draw(args.output / "bracket.png", {"q at t = 0": solution.q(0.0), "r at t = 0": solution.r(0.0)})

V, dx = basis.V, ufl.Measure("dx", subdomain_data=data.cell_tags)
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
energy = ufl.dot(ufl.grad(u), ufl.grad(v))
cooled = fem.locate_dofs_topological(V, 1, data.facet_tags.find(data.physical_groups["cooled"].tag))
steady = LinearProblem(
    energy * dx(1) + 8 * energy * dx(2),
    v * dx,
    bcs=[fem.dirichletbc(0.0, cooled, V)],
    petsc_options_prefix="steady_",
    petsc_options={"ksp_type": "cg", "ksp_rtol": 1e-10},
).solve()
squares = [fem.assemble_scalar(fem.form(f**2 * dx)) for f in (solution.q(0.0) - steady, steady)]
gap = np.sqrt(np.divide(*MPI.COMM_WORLD.allreduce(np.array(squares))))
if MPI.COMM_WORLD.rank == 0:
    print(solution)
    print(f"relative distance of q(0) from the steady state: {gap:.2e}")
