"""`optimize`: forward simulations and backward sweeps, until the feedback stays."""

import os
from typing import Any, NamedTuple

import numpy as np

from ..backward.settings import check_samples
from ..backward.sweep import Progress, sweep
from ..interface.basis import Eigenbasis
from ..interface.fields import as_functions, locate, warn_if_outside
from ..stochastic.level import Levels
from ..stochastic.polynomials import Polynomials
from ..stochastic.sampling import Sampling
from ..support.arrays import Array
from ..support.errors import ConvergenceError, InputError, NonFiniteError, ToleranceError
from ..support.parallel import owned, single_threaded
from ..support.reporting import info
from ..support.validation import instance, integer, partition, positive
from .adjoint import OptimalStep
from .equation import Control
from .field_state import FieldProcess, ForwardField, coefficients_of
from .galerkin import Galerkin
from .problem import ControlProblem
from .simulation import DEFAULT_STEPS, Simulation, run_simulation

_TRAINING_STREAM = 1  # the final simulation takes stream 0, and so has fresh paths


class Iteration(NamedTuple):
    """The cost on the training paths after a sweep, and the relative change of the adjoint."""

    cost: float
    change: float


class Optimum:
    """The optimal feedback. Made by `optimize`; every method is collective.

    Attributes:
        cost, standard_error: The mean cost on fresh paths, and its uncertainty.
        simulation: Those paths, with the fields "y", "u" and "q".
        history: Each iteration's `cost` and `change`, the first being that of no control.
    """

    def __init__(self, simulation: Simulation, history: list[Iteration]) -> None:
        self.simulation, self.history = simulation, history
        self.cost, self.standard_error = simulation.cost, simulation.standard_error

    def __str__(self) -> str:
        lines = ["iteration  cost on the training paths  change"]
        lines += [
            f"{k:9}  {cost:26.6g}  {change:6.0e}" for k, (cost, change) in enumerate(self.history)
        ]
        return "\n".join(
            [*lines, f"cost on fresh paths {self.cost:.6g} ± {self.standard_error:.1g}"]
        )

    def feedback(self, t: float, y: Any) -> Any:
        """The control to hold over the step that contains t, when the state is y.

        y is a `Function`, or its coefficients. The result is a discontinuous `Function`.
        """
        run = self.simulation
        dofs = run._nodes.of_control(run._control, *self._checked(t, y))
        return as_functions(run._nodes.V, "u", dofs)

    def adjoint(self, t: float, y: Any) -> Any:
        """The adjoint q over that step, as a `Function`: the gradient in y of the cost to go."""
        basis, fields = (
            self.simulation._basis,
            self.simulation._control.fields(*self._checked(t, y)),
        )
        return as_functions(basis.V, "q", fields["q"] @ basis._modes.T)

    def write(self, path: str | os.PathLike[str], *, paths: int = 2, times: Any = None) -> None:
        """Write state, control and adjoint for ParaView; see `Simulation.write`."""
        self.simulation.write(path, paths=paths, times=times)

    def _checked(self, t: float, y: Any) -> tuple[float, Array]:
        run = self.simulation
        j, _ = locate(run.times, t)[0]
        state = coefficients_of(run._basis, y)
        assert run._control.adjoint is not None
        warn_if_outside(run._basis._comm, [run._control.adjoint[j].chart], t, state)
        return float(run.times[j]), state[None]


def optimize(
    problem: ControlProblem,
    basis: Eigenbasis,
    *,
    steps: Any = DEFAULT_STEPS,
    samples: int | None = None,
    paths: int = 4096,
    seed: int = 0,
    regression: Polynomials | None = None,
    tol: float = 1e-2,
    iterations: int = 12,
    quadrature: str = "auto",
    quadrature_tolerance: float = 2e-3,
) -> Optimum:
    """Find the optimal feedback. Collective.

    Args:
        problem: The control problem.
        basis: The modes of state and adjoint. With a region, it must come from `MeshData`.
        steps: A count, or the times from 0 to T. The control is constant over each step.
        samples: The number of states for the regression, and of training paths.
        paths: The number of fresh paths on which the cost is measured.
        seed: Selects all of them, whatever the number of ranks.
        regression: The adjoint's form in y's coefficients; by default cubic in the first three.
        tol: The relative change of the adjoint, along the paths, at which the iteration ends.
        iterations: The most sweeps. Beyond them the error has the last iterate as `.solution`.
        quadrature, quadrature_tolerance: As for `solve`.
    """
    instance("problem", problem, ControlProblem, "a ControlProblem")
    instance("basis", basis, Eigenbasis, "the result of eigenbasis(mesh, n)")
    times, comm = partition(steps, problem.equation.T), basis._comm
    if regression is None:
        regression = Polynomials(3, leading=ForwardField.leading)
    if instance("regression", regression, Polynomials, "Polynomials").degree < 1:
        raise InputError("regression must have a degree of at least 1, or there is no feedback.")
    samples = check_samples(samples, regression, len(basis), each=12)
    paths, seed = integer("paths", paths, minimum=4), integer("seed", seed, minimum=0)
    tol, iterations = positive("tol", tol), integer("iterations", iterations)

    with single_threaded():
        model = Galerkin.create(
            problem.equation,
            basis,
            quadrature_tolerance=quadrature_tolerance,
            coefficients=problem._coefficients(basis),
        )
        model.choose_rule(quadrature, 20 * samples + paths, len(times))
        training = run_simulation(model, problem, times, samples, seed, _TRAINING_STREAM)
        history, cause = [Iteration(training._paths.cost, np.nan)], None
        sampling = Sampling(seed, samples, owned(comm, samples))
        for k in range(iterations):
            # The first feedback moves y far from where it was sampled; only a line carries there.
            space = regression if k else Polynomials(1)
            try:
                improved = model.under(
                    _improve(problem, model, training, sampling, space, check=k == 0)
                )
                training = run_simulation(improved, problem, times, samples, seed, _TRAINING_STREAM)
            except (ConvergenceError, NonFiniteError) as error:
                if k == 0:
                    raise
                cause = error
                break
            history.append(
                Iteration(training._paths.cost, _change(model.control, improved.control, training))
            )
            info(
                comm,
                f"Iteration {k + 1}: cost {history[-1].cost:.6g}, change {history[-1].change:.1e}.",
            )
            model = improved
            if history[-1].change <= tol:
                break
        optimum = Optimum(run_simulation(model, problem, times, paths, seed), history)
    if history[-1].change <= tol:
        return optimum
    cure = cause or "Allow more iterations, or use more samples or a regression of lower degree."
    failure = ToleranceError(
        f"The control did not converge: after {len(history) - 1} iterations it still changes by"
        f" {history[-1].change:.1e}, above tol = {tol:g}. The last iterate is this error's"
        f" .solution. {cure}"
    )
    failure.solution = optimum
    raise failure from cause


def _improve(
    problem: ControlProblem,
    model: Galerkin,
    training: Simulation,
    sampling: Sampling,
    regression: Polynomials,
    check: bool,
) -> Control:
    """The best feedback for states around the paths of the present one."""
    paths, quadrature = training._paths, model.quadrature
    sizes = np.sqrt((paths.mean**2 + np.einsum("jii->ji", paths.covariance)).max(axis=0))
    scale = float(np.linalg.norm(sizes)) or 1.0
    process = FieldProcess(model, paths, sampling, jitter=0.25 * sizes + 0.01 * scale)
    last = len(paths.times) - 1
    for j in (0, last // 2, last) if check else ():
        shapes = np.random.default_rng(j).normal(size=(2, len(sizes))) / np.sqrt(len(sizes))
        problem._check_derivatives(
            quadrature.full, float(paths.times[j]), paths.y[j, :2] + 0.3 * scale * shapes
        )

    with quadrature.watch.stage("sweep"):
        levels, scheme = (
            Levels(process, regression, quadrature.comm),
            OptimalStep(problem, model, scale),
        )
        fits = scheme.terminal(levels[last])
        state = Progress(last, fits)
        state.record(last, fits, keep=True)
        for _ in sweep(scheme, levels, [quadrature], np.arange(last + 1), state):
            pass
    return Control(scheme.control.formula, paths.times, state.q[::-1])


def _change(old: Control, new: Control, run: Simulation) -> float:
    """How far two adjoints are apart along the paths, relative to the new one."""
    squares = np.zeros(2)
    for t, y in zip(run.times[:-1], run._paths.y, strict=False):
        q = new.fields(t, y)["q"]
        squares += np.sum((q - old.fields(t, y).get("q", 0.0)) ** 2), np.sum(q**2)
    change = float(np.sqrt(squares[0] / squares[1])) if squares[1] > 0 else 0.0
    return run._basis._comm.bcast(change)
