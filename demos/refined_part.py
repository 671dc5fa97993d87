"""Solve on a coarse CAD part to a tolerance, and draw the mesh that the solver ends with.

The part has a bore and two inner corners. A spot of the radius 0.03, far smaller than a cell, heats
it with a power that depends on W. So q is the heat still to come.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
from matplotlib.figure import Figure

import dolfinx_bspde as bspde

PART = """\
SetFactory("OpenCASCADE");
// To take the shape from a CAD file, put Merge "part.step"; in place of the next four lines.
Rectangle(1) = {0, 0, 0, 4, 2};
Rectangle(2) = {1.6, 1, 0, 0.8, 1};
Disk(3) = {0.8, 1, 0, 0.35};
BooleanDifference { Surface{1}; Delete; } { Surface{2, 3}; Delete; }
Mesh.MeshSizeMax = 0.5;
Mesh.MeshSizeFromPoints = 0;
Mesh.MeshSizeFromCurvature = 8;
Mesh.ElementOrder = 3;
"""
SPOT, RADIUS = (2.9, 0.7), 0.03

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--tol", type=float, default=1e-3, help="the relative error to reach")
parser.add_argument("--output", type=Path, default="out", help="folder for the results")
args, comm = parser.parse_args(), MPI.COMM_WORLD


def driver(x, w):
    squares = (x[0] - SPOT[0]) ** 2 + (x[1] - SPOT[1]) ** 2
    return -np.cos(w) * (1 + np.exp(-squares / RADIUS**2) / (np.pi * RADIUS**2))


def edges(mesh):
    """All ranks' cells as closed lines (4, cells, 2), through their corners alone."""
    nodes = mesh.geometry.dofmaps[0][: mesh.topology.index_map(2).size_local, [0, 1, 2, 0]]
    return np.concatenate(comm.allgather(mesh.geometry.x[nodes, :2])).swapaxes(0, 1)


script = args.output / "part.geo"
if comm.rank == 0:  # the only rank that reads it
    args.output.mkdir(parents=True, exist_ok=True)
    script.write_text(PART)
coarse = bspde.read_mesh(script, comm)
solution = bspde.solve(bspde.Problem(2.0, lambda: 0.0, driver), coarse, tol=args.tol, refine=True)
solution.write(args.output / "part.pvd", times=[0.0, 1.0])

V, value = solution.basis.V, solution.evaluate("q", 0.0, points=[(2.0, 0.5)]).item()
meshes = {"given": edges(coarse.mesh), "refined": edges(V.mesh)}
estimate = solution.estimate_error()
if comm.rank == 0:
    figure = Figure(figsize=(10, 3), layout="constrained")
    for axes, (name, lines) in zip(figure.subplots(1, 2), meshes.items(), strict=True):
        axes.plot(lines[..., 0], lines[..., 1], color="black", linewidth=0.4)
        axes.set(title=f"The {name} mesh: {lines.shape[1]} cells", aspect="equal")
    figure.savefig(args.output / "part.png")
    print(f"{estimate}\ndegree: {V.ufl_element().degree}")
    print(f"unknowns: {V.dofmap.index_map.size_global}\nq(0) under the notch: {value:.5f}")
