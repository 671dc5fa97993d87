"""Problems with known answers, and the error norms. The demos, tests and benchmarks share them."""

from collections.abc import Callable
from dataclasses import dataclass

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl
from scipy.integrate import solve_ivp
from scipy.special import j0, jn_zeros, roots_hermitenorm

import dolfinx_bspde as bspde
from dolfinx_bspde import control

J01 = jn_zeros(0, 1)[0]


@dataclass(frozen=True)
class Reference:
    """A problem with its exact q(t, state, x) and r(t, state, x)."""

    problem: bspde.Problem
    q: Callable
    r: Callable


def bubble(x: np.ndarray) -> np.ndarray:
    """1 - |x|², which vanishes on the unit circle."""
    return 1 - x[0] ** 2 - x[1] ** 2


def disc_eigenvalues(count: int) -> np.ndarray:
    """The lowest Dirichlet eigenvalues of the unit disc."""
    zeros = [np.repeat(jn_zeros(m, 20), 2 if m else 1) for m in range(60)]
    return np.sort(np.concatenate(zeros))[:count] ** 2


def ground_state(x: np.ndarray) -> np.ndarray:
    """The first eigenfunction of the unit disc."""
    return j0(J01 * np.hypot(x[0], x[1]))


def girsanov(a: float = 1.0, b: float = 0.7, T: float = 0.25) -> Reference:
    """On the unit disc: one mode and f = a q + b r, which pins the signs."""

    def wave_at(t, w, x):
        return ground_state(x) * np.exp(-(J01**2 + a + 0.5) * (T - t) + 1j * (w - b * (T - t)))

    problem = bspde.Problem(T, lambda x, w: ground_state(x) * np.cos(w), lambda q, r: a * q + b * r)
    return Reference(problem, lambda *at: wave_at(*at).real, lambda *at: -wave_at(*at).imag)


def wave() -> Reference:
    """On the unit disc: nonlinear, with all modes coupled and a random driver."""

    def q(t, w, x):
        return bubble(x) ** 3 * np.cos(w + t + 2 * x[0])

    def r(t, w, x):
        return -(bubble(x) ** 3) * np.sin(w + t + 2 * x[0])

    def driver(t, x, w, q, r):
        s, phase = bubble(x), w + t + 2 * x[0]
        cos, sin, cube = np.cos(phase), np.sin(phase), s**3
        linear = (24 * s - 36 * s**2 - 4.5 * cube) * cos + (24 * s**2 * x[0] - cube) * sin
        return np.sin(q) - np.sin(cube * cos) + 0.5 * (np.sin(r) + np.sin(cube * sin)) + linear

    return Reference(bspde.Problem(1.0, lambda x, w: q(1.0, w, x), driver), q, r)


def mixing() -> bspde.Problem:
    """On the unit disc: a deterministic nonlinear driver, with no closed solution."""
    return bspde.Problem(
        0.25,
        lambda x, w: 3 * bubble(x) ** 3 * np.cos(w + 2 * x[0]),
        lambda t, x, q, r: 2 * np.sin(q) + np.sin(r) - 4 * bubble(x) ** 2 * (1 + t) * (1 + x[1]),
    )


# From a deterministic Fourier-Bessel solution of the equivalent PDE, good to about 2e-5.
MIXING_POINTS = [(0, 0), (0.5, 0), (-0.3, 0.4), (0.1, -0.7)]
MIXING_Q = [0.66633, 0.42973, 0.47830, 0.19666]
MIXING_R = [0.05934, 0.02578, 0.04753, 0.02163]


def area(state: str) -> Reference:
    """On (0, π): q_T = sin x cos(1 + ∫ W dt). The exact fields take the state (W, ∫ W dt)."""

    def wave_at(t, state, x):
        tau = 1 - t
        return np.sin(x[0]) * np.exp(-tau - tau**3 / 6 + 1j * (1 + state[1] + tau * state[0]))

    problems = {
        "diffusion": bspde.Problem(
            1.0,
            lambda x, state: np.sin(x[0]) * np.cos(1 + state[1]),
            state=bspde.Diffusion([0, 0], lambda state: [0, state[0]], lambda: [[1], [0]]),
        ),
        "path": bspde.Problem(
            1.0,
            lambda x, path: np.sin(x[0]) * np.cos(1 + np.trapezoid(path.w, path.times, axis=0)),
            state=bspde.WienerChaos(4),
        ),
    }
    return Reference(
        problems[state],
        lambda *at: wave_at(*at).real,
        lambda t, *at: (t - 1) * wave_at(t, *at).imag,
    )


def three_noises() -> Reference:
    """On (0, π): f = b·r and q_T = sin x cos(1 + k·W)."""
    k, b, T = np.array([1, 0.5, -0.7]), np.array([0.3, -0.2, 0.4]), 0.5

    def wave_at(t, w, x):
        return np.sin(x[0]) * np.exp(-(1 + k @ k / 2) * (T - t) + 1j * (1 + k @ (w - b * (T - t))))

    problem = bspde.Problem(
        T,
        lambda x, w: np.sin(x[0]) * np.cos(1 + np.tensordot(k, w, 1)),
        lambda r: np.tensordot(b, r, 1),
        state=bspde.Brownian(3),
    )
    return Reference(
        problem, lambda *at: wave_at(*at).real, lambda *at: -np.outer(k, wave_at(*at).imag)
    )


@dataclass(frozen=True)
class Market:
    """A stock that starts at 100, with one rate to lend at and one to borrow at.

    The BSDE -dY = g dt - Z dW of a hedge lifts to (0, π): as g is positively homogeneous, the
    driver -g(q, r) - q and the terminal value payoff · sin x give q = Y sin x and r = Z sin x.
    """

    growth: float = 0.05
    lending: float = 0.01
    borrowing: float = 0.06
    sigma: float = 0.2

    def g(self, y, z):
        loan = np.maximum(z / self.sigma - y, 0)
        premium = (self.growth - self.lending) * z / self.sigma
        return (self.borrowing - self.lending) * loan - self.lending * y - premium

    def price(self, t, w):
        return 100 * np.exp((self.growth - self.sigma**2 / 2) * t + self.sigma * w)

    def lifted(self, T, terminal, state=None) -> bspde.Problem:
        return bspde.Problem(T, terminal, lambda q, r: -self.g(q, r) - q, state=state)


def spread_payoff(price):
    """One call bought at 95 and two sold at 105."""
    return np.maximum(price - 95, 0) - 2 * np.maximum(price - 105, 0)


def call_spread(borrowing: float = 0.06, state: str = "brownian") -> bspde.Problem:
    """The call spread under two rates, with W or with the price itself as the state."""
    market = Market(borrowing=borrowing)
    if state == "brownian":
        return market.lifted(0.25, lambda t, x, w: spread_payoff(market.price(t, w)) * np.sin(x[0]))
    stock = bspde.Diffusion(
        100, lambda state: market.growth * state, lambda state: market.sigma * state
    )
    return market.lifted(0.25, lambda x, state: spread_payoff(state[0]) * np.sin(x[0]), stock)


def asian_call() -> bspde.Problem:
    """A call at 100 on the stock's mean over a year."""
    market = Market(growth=0.06, lending=0.1, borrowing=0.1)
    state = bspde.Diffusion(
        [100, 0],
        lambda state: [market.growth * state[0], state[0]],
        lambda state: [[market.sigma * state[0]], [0]],
    )
    return market.lifted(1.0, lambda x, state: np.maximum(state[1] - 100, 0) * np.sin(x[0]), state)


# Y and Z at t = 0. The spreads are Ruijter and Oosterlee's, as quoted by Huijskens (TU Delft,
# 2013), for borrowing at 0.06 and 3.01. The Asian call is from Gobet, Lemor and Warin (2005).
CALL_SPREAD, HARD_SPREAD, ASIAN_CALL = (2.95845, 0.5532), (6.375, -4.690), 7.04


def sine_basis(comm, h: float = 0.2) -> bspde.Eigenbasis:
    """The first mode of (0, π), in which the lifted problems lie."""
    return bspde.eigenbasis(bspde.domains.interval(comm, length=np.pi, h=h), 1)


def at_middle(solution) -> np.ndarray:
    """q and each r at t = 0 and x = π/2."""
    r = solution.r(0.0)
    fields = [solution.q(0.0), *(r if isinstance(r, list) else [r])]
    return np.array([point_values(field, [np.pi / 2])[0] for field in fields])


class Regulator:
    """dy = (Δy + u) dt + (σ + γy) dW on the unit disc with quadratic costs, solved by Riccati."""

    T, GAMMA = 0.5, 0.5

    def __init__(self, basis: bspde.Eigenbasis, nu: float = 0.01) -> None:
        def sigma(x):
            return 0.5 * bubble(x) * (1 - x[1])

        def initial(x):
            return bubble(x) * (1 + x[0])

        equation = control.HeatEquation(
            self.T, initial, noise=lambda x, y: sigma(x) + self.GAMMA * y
        )
        self.problem, self.nu = control.ControlProblem(equation, nu=nu), nu
        self._norm, self._modes = Norm(basis.V), np.array([mode.x.array for mode in basis])
        y0, forcing = (self.coefficients(f(self._norm.x)) for f in (initial, sigma))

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

    def coefficients(self, values: np.ndarray) -> np.ndarray:
        """The modal coefficients of nodal values."""
        return self._norm.product(self._modes, values)

    def feedback_error(self, optimum: control.Optimum, paths: int = 8) -> float:
        """The relative root mean square distance from Riccati's feedback, along fresh paths."""
        run, squares = optimum.simulation, np.zeros(2)
        for t in run.times[:-1:4]:
            P, p, _ = self._riccati(t).reshape(3, -1)
            for k in range(paths):
                y = run.sample("y", t, path=k)
                exact = -(P * self.coefficients(y.x.array) + p) / self.nu @ self._modes
                y.interpolate(optimum.feedback(t, y))
                squares += self._norm.squared(y.x.array - exact), self._norm.squared(exact)
        return np.sqrt(squares[0] / squares[1])


def point_values(function: dolfinx.fem.Function, points) -> np.ndarray:
    """A function's values at points inside the mesh, on every rank."""
    mesh = function.function_space.mesh
    x = np.array([np.pad(np.atleast_1d(p), (0, 3 - np.size(p))) for p in points], dtype=float)
    tree = dolfinx.geometry.bb_tree(mesh, mesh.topology.dim, padding=1e-10)
    near = dolfinx.geometry.compute_collisions_points(tree, x)
    cells = dolfinx.geometry.compute_colliding_cells(mesh, near, x)
    values = np.full(len(x), -np.inf)
    for k in range(len(x)):
        if len(cells.links(k)):
            values[k] = function.eval(x[k], cells.links(k)[0]).item()
    mesh.comm.Allreduce(MPI.IN_PLACE, values, op=MPI.MAX)
    return values


class Norm:
    """The L² norm over a mesh, by DOLFINx's own assembly, for values at the nodes of V."""

    def __init__(self, V: dolfinx.fem.FunctionSpace) -> None:
        self.x = V.tabulate_dof_coordinates().T
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        mass = dolfinx.fem.assemble_matrix(dolfinx.fem.form(u * v * ufl.dx))
        self._mass = mass.to_scipy(ghosted=True)[:, : self.x.shape[1]]
        self._comm = V.mesh.comm

    def product(self, first: np.ndarray, second: np.ndarray):
        """Each rank's matrix holds the integrals over its own cells."""
        return self._comm.allreduce(first @ (self._mass @ second))

    def squared(self, values: np.ndarray) -> float:
        return self.product(values, values)


def relative_errors(solution, reference: Reference, *, every: int = 1, states=None, degree=None):
    """The relative errors of q and of r.

    For q: the largest root mean square L² error over the times, over the largest such norm of q.
    For r: the same with the root mean square over the times before T. `states(t)` gives states and
    weights for the mean; by default those of one Brownian motion. Fields are compared at the
    nodes, or on a coarse mesh, where that flatters them, at those of a higher `degree`.
    """
    V = solution.basis.V
    field = dolfinx.fem.Function(
        dolfinx.fem.functionspace(V.mesh, ("Lagrange", degree)) if degree else V
    )
    norm = Norm(field.function_space)
    nodes, weights = roots_hermitenorm(7)
    states = states or (lambda t: (np.sqrt(t) * nodes, weights / weights.sum()))

    def mean_squares(computed, exact, t):
        result = np.zeros(2)
        for state, weight in zip(*states(t), strict=True):
            values = exact(t, state, norm.x)
            field.interpolate(computed(t, state))
            error = field.x.array - values
            result += weight * np.array([norm.squared(error), norm.squared(values)])
        return result

    times = solution.times
    q = np.max([mean_squares(solution.q, reference.q, t) for t in times[::every]], axis=0)
    r = np.mean([mean_squares(solution.r, reference.r, t) for t in times[:-1:every]], axis=0)
    return np.sqrt(q[0] / q[1]), np.sqrt(r[0] / r[1])
