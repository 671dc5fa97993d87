"""Warm a CAD part to 330 K through its bore, under white noise. Save the feedback and replay it.

Lengths are in centimetres, times in seconds and temperatures in kelvin. The back is held at 293 K,
and the other faces lose heat to air of that temperature. The heater gives between 0 and 400 W.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl
from matplotlib.figure import Figure
from matplotlib.patches import Circle

import dolfinx_bspde as bspde
from dolfinx_bspde import control

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--paths", type=int, default=512, help="on which costs are measured")
parser.add_argument("--output", type=Path, default="out", help="folder for the results")
args, comm = parser.parse_args(), MPI.COMM_WORLD

T, ROOM, MOST_WATTS = 20.0, 293.0, 400.0
DIFFUSIVITY, CAPACITY = 0.97, 2.43  # of aluminium, in cm²/s and J/(cm³ K)
BORE_AREA = 2 * np.pi * 0.7 * 0.8


def target(x):
    """330 K from the bore on, falling to the wall's temperature at the back."""
    return ROOM + 37 * np.minimum(x[0] / 3.6, 1)


data = bspde.read_mesh(Path(__file__).parents[1] / "meshes" / "mount.geo", comm)
basis = bspde.eigenbasis(data, 8, diffusion=DIFFUSIVITY, dirichlet="back", robin={"air": 0.004})
equation = control.HeatEquation(
    T,
    initial=lambda: ROOM,
    noise=lambda: 2.0,
    covariance=lambda eigenvalues: 1.0,
    boundary_values=lambda: ROOM,
    ambient=lambda: ROOM,
)
bounds = 0, MOST_WATTS / (CAPACITY * BORE_AREA)  # of the flux κ ∂y/∂n
problem = control.ControlProblem(equation, nu=0.5, target=target, region="bore", bounds=bounds)
optimum = control.optimize(problem, basis, paths=args.paths, adapt=True, tol=0.03)
optimum.save(args.output / "mount.h5")

# From here on, this could be another program on other ranks.
loaded = bspde.load(args.output / "mount.h5", comm)
replay = control.simulate(problem, loaded.basis, control=loaded, samples=args.paths)
idle = control.simulate(problem, loaded.basis, steps=replay.times, samples=args.paths)
replay.write(args.output / "mount.pvd", paths=1, times=np.linspace(0, T, 5))

V, tags = loaded.basis.V, loaded.basis.mesh_data
u = replay.mean("u", 0.0)
power = dolfinx.fem.form(CAPACITY * u * ufl.ds(2, subdomain_data=tags.facet_tags))


def watts(control_field):
    u.x.array[:] = control_field.x.array
    return comm.allreduce(dolfinx.fem.assemble_scalar(power))


def underside(field):
    """The nodes (x, y) in the plane z = 0 with their values, on every rank."""
    x = V.tabulate_dof_coordinates()
    return np.concatenate(comm.allgather(np.c_[x[:, :2], field.x.array][abs(x[:, 2]) < 1e-6])).T


wanted = dolfinx.fem.Function(V)
wanted.interpolate(target)
fields = {
    "target": underside(wanted),
    "uncontrolled, one path at 15 s": underside(idle.sample("y", 15.0)),
    "controlled, the same path": underside(replay.sample("y", 15.0)),
}
mean_power = [watts(replay.mean("u", t)) for t in replay.times]
path_power = [watts(replay.sample("u", t)) for t in replay.times]

if comm.rank == 0:
    print(f"{optimum.basis}\n{optimum}")
    print(f"cost: {optimum.cost:.2f}\ncost when replayed: {replay.cost:.2f}")
    print(f"cost with no control: {idle.cost:.2f}\nlargest power: {max(path_power):.1f}")
    figure = Figure(figsize=(9, 5), layout="constrained")
    *panels, curves = figure.subplots(2, 2).flat
    for axes, (title, (x, y, values)) in zip(panels, fields.items(), strict=True):
        image = axes.tripcolor(x, y, values, shading="gouraud", vmin=285, vmax=340, cmap="inferno")
        axes.add_patch(Circle((4.3, 1.5), 0.7, color="white"))
        axes.set(title=title, aspect="equal", xlabel="x in cm", ylabel="y in cm")
    figure.colorbar(image, ax=panels[:2], label="underside, in K")
    curves.plot(replay.times, path_power, label="that path")
    curves.plot(replay.times, mean_power, label="mean")
    curves.set(title="heater in the bore", xlabel="time in s", ylabel="power in W")
    curves.legend()
    figure.savefig(args.output / "mount.png", dpi=110)
