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

import dolfinx_bspde as bspde

BRACKET = """\
// A strip with a round end, of two materials. Its lower side is insulated.
Point(1) = {0, 0, 0}; Point(2) = {1, 0, 0}; Point(3) = {2, 0, 0};
Point(4) = {2, 1, 0}; Point(5) = {1, 1, 0}; Point(6) = {0, 1, 0};
Point(7) = {2, 0.5, 0}; Point(8) = {2.5, 0.5, 0};
Line(1) = {1, 2}; Line(2) = {2, 3}; Circle(3) = {3, 7, 8}; Circle(4) = {8, 7, 4};
Line(5) = {4, 5}; Line(6) = {5, 6}; Line(7) = {6, 1}; Line(8) = {2, 5};
Curve Loop(1) = {1, 8, 6, 7}; Plane Surface(1) = {1};
Curve Loop(2) = {2, 3, 4, 5, -8}; Plane Surface(2) = {2};
Physical Surface("steel", 1) = {1};
Physical Surface("copper", 2) = {2};
Physical Curve("insulated", 3) = {1, 2};
Physical Curve("cooled", 4) = {3, 4, 5, 6, 7};
Mesh.MeshSizeMax = 0.06;
Mesh.ElementOrder = 2;
"""

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--modes", type=int, default=60, help="number of eigenfunctions")
parser.add_argument("--output", type=Path, default="out", help="folder for the results")
args = parser.parse_args()

script = args.output / "bracket.geo"
if MPI.COMM_WORLD.rank == 0:  # the only rank that reads it
    args.output.mkdir(parents=True, exist_ok=True)
    script.write_text(BRACKET)
data = bspde.read_mesh(script, MPI.COMM_WORLD)
basis = bspde.eigenbasis(
    data, args.modes, diffusion={"steel": 1.0, "copper": 8.0}, dirichlet="cooled"
)
problem = bspde.Problem(4.0, lambda: 0.0, lambda w: -(1 + 0.5 * np.sin(w)))
solution = bspde.solve(problem, basis, scheme="exponential", adapt=True)
solution.write(args.output / "bracket.pvd", times=solution.times[::4])
solution.plot().savefig(args.output / "bracket.png")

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
