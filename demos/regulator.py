"""The linear-quadratic regulator on the unit disc, beside its Riccati solution.

    dy = (Δy + u) dt + (σ + y / 2) dW,    J = E[∫ (‖y‖² + ν ‖u‖²) dt + ‖y(T)‖²] / 2,    T = 1/2.

For ν = 0.01 the optimal cost is 0.0400, and that of no control 0.0728.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from scipy.integrate import solve_ivp

import dolfinx_bspde as bspde
from dolfinx_bspde import control


class Regulator:
    """dy = (Δy + u) dt + (σ + γy) dW on the unit disc with quadratic costs, solved by Riccati."""

    T, GAMMA = 0.5, 0.5

    def __init__(self, basis: bspde.Eigenbasis, nu: float = 0.01) -> None:
        def sigma(x):
            return 0.5 * (1 - x[0] ** 2 - x[1] ** 2) * (1 - x[1])

        def initial(x):
            return (1 - x[0] ** 2 - x[1] ** 2) * (1 + x[0])

        equation = control.HeatEquation(
            self.T, initial, noise=lambda x, y: sigma(x) + self.GAMMA * y
        )
        self.problem, self.nu = control.ControlProblem(equation, nu=nu), nu
        self._comm, x = basis.V.mesh.comm, basis.V.tabulate_dof_coordinates().T
        mass = fem.form(ufl.TrialFunction(basis.V) * ufl.TestFunction(basis.V) * ufl.dx)
        self._mass = fem.assemble_matrix(mass).to_scipy(ghosted=True)[:, : x.shape[1]]
        self._modes = np.array([mode.x.array for mode in basis])
        y0, forcing = (self._product(self._modes, f(x)) for f in (initial, sigma))

        def rates(_, values):
            (P, p, _), rate = values.reshape(3, -1), basis.eigenvalues
            dP = (self.GAMMA**2 - 2 * rate) * P + 1 - P**2 / nu
            dp = -rate * p - P * p / nu + self.GAMMA * forcing * P
            return -np.r_[dP, dp, P * forcing**2 / 2 - p**2 / (2 * nu)]

        final = np.r_[np.ones(len(basis)), np.zeros(2 * len(basis))]
        self._riccati = solve_ivp(
            rates, (self.T, 0), final, rtol=1e-9, atol=1e-12, dense_output=True
        ).sol
        P, p, c = self._riccati(0).reshape(3, -1)
        self.cost = np.sum(P * y0**2 / 2 + p * y0 + c)

    def _product(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """The L² product of nodal values. A rank's matrix holds the integrals over its cells."""
        return self._comm.allreduce(first @ (self._mass @ second))

    def feedback_error(self, optimum: control.Optimum, paths: int = 8) -> float:
        """The relative root mean square distance from Riccati's feedback, along fresh paths."""
        run, squares = optimum.simulation, np.zeros(2)
        for t in np.linspace(0, self.T, 25, endpoint=False):
            P, p, _ = self._riccati(t).reshape(3, -1)
            for k in range(paths):
                y = run.sample("y", t, path=k)
                exact = -(P * self._product(self._modes, y.x.array) + p) / self.nu @ self._modes
                y.interpolate(optimum.feedback(t, y))
                squares += [self._product(v, v) for v in (y.x.array - exact, exact)]
        return np.sqrt(squares[0] / squares[1])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nu", type=float, default=0.01, help="the price of control")
    parser.add_argument(
        "--steps", type=int, help="number of time steps; by default optimize chooses"
    )
    parser.add_argument("--output", type=Path, default="out", help="folder for the results")
    args = parser.parse_args()

    basis = bspde.eigenbasis(bspde.domains.disk(MPI.COMM_WORLD, h=0.1), 17)
    regulator = Regulator(basis, args.nu)
    optimum = control.optimize(regulator.problem, basis, steps=args.steps)
    optimum.write(args.output / "regulator.pvd", times=optimum.simulation.times[::8])
    optimum.plot().savefig(args.output / "regulator.png")

    error = regulator.feedback_error(optimum)
    if MPI.COMM_WORLD.rank == 0:
        print(optimum)
        print(f"cost: {optimum.cost:.6f}\nRiccati's cost: {regulator.cost:.6f}")
        print(f"relative error of the feedback: {error:.4f}")
