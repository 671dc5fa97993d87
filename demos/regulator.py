"""The linear-quadratic regulator on the unit disc, beside its Riccati solution.

    dy = (Δy + u) dt + (σ + y / 2) dW,    J = E[∫ (‖y‖² + ν ‖u‖²) dt + ‖y(T)‖²] / 2,    T = 1/2.

For ν = 0.01 the optimal cost is 0.0400, and that of no control 0.0728.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

from reference import Regulator

import dolfinx_bspde as bspde
from dolfinx_bspde import control

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--nu", type=float, default=0.01, help="the price of control")
parser.add_argument("--steps", type=int, default=256, help="number of time steps")
parser.add_argument("--output", type=Path, default="out", help="folder for the results")
args = parser.parse_args()

basis = bspde.eigenbasis(bspde.domains.disk(MPI.COMM_WORLD, h=0.1), 17)
regulator = Regulator(basis, args.nu)
optimum = control.optimize(regulator.problem, basis, steps=args.steps)
optimum.write(args.output / "regulator.pvd", times=optimum.simulation.times[::32])

error = regulator.feedback_error(optimum)
if MPI.COMM_WORLD.rank == 0:
    print(optimum)
    print(f"cost: {optimum.cost:.6f}\nRiccati's cost: {regulator.cost:.6f}")
    print(f"relative error of the feedback: {error:.4f}")
