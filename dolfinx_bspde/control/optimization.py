"""`optimize`: forward simulations and backward sweeps, until the feedback stays."""

import numpy as np

from ..backward.settings import check_samples
from ..backward.sweep import Progress, sweep
from ..interface.basis import Eigenbasis, unwrap_basis
from ..interface.types import Steps
from ..stochastic.level import Levels
from ..stochastic.polynomials import Polynomials
from ..stochastic.protocols import Regression
from ..stochastic.sampling import Sampling
from ..support.errors import ConvergenceError, InputError, NonFiniteError, ToleranceError
from ..support.parallel import owned, single_threaded
from ..support.reporting import info
from ..support.validation import instance, integer, partition, positive
from .adjoint import OptimalStep
from .ensemble import Ensemble, run_simulation
from .feedback import Control
from .field_state import FieldProcess, ForwardField
from .galerkin import Galerkin
from .objective import Objective
from .problem import ControlProblem, unwrap_problem
from .results import Iteration, Optimum
from .simulation import DEFAULT_STEPS

_TRAINING_STREAM = 1  # the final simulation takes stream 0, and so has fresh paths
_SAMPLES_EACH = 12  # for each function; paths are spread less evenly than normals
_CALLS_EACH = 20  # drift calls for each sample, in a typical run of a few sweeps
_JITTER = 0.25  # of each mode's size: as far as a new feedback moves the paths
_LEAST_JITTER = 0.01  # of the field's size, for modes that are at rest
_CHECK_SPREAD = 0.3  # of the field's size: derivatives are checked this far off the paths


def optimize(
    problem: ControlProblem,
    basis: Eigenbasis,
    *,
    steps: Steps = DEFAULT_STEPS,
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
    objective, modes = unwrap_problem(problem), unwrap_basis(basis)
    times, comm = partition(steps, objective.equation.T), modes.comm
    if regression is None:
        regression = Polynomials(3, leading=ForwardField.leading)
    instance("regression", regression, Regression, "Polynomials")
    if regression.is_local or regression.size(len(basis)) == 1:
        raise InputError("regression must be Polynomials of a degree of at least 1.")
    samples = check_samples(samples, regression, len(basis), each=_SAMPLES_EACH)
    paths, seed = integer("paths", paths, minimum=4), integer("seed", seed, minimum=0)
    tol, iterations = positive("tol", tol), integer("iterations", iterations)

    with single_threaded():
        model = Galerkin.create(
            objective.equation,
            modes,
            quadrature_tolerance=quadrature_tolerance,
            coefficients=objective.coefficients(modes),
        )
        model.choose_rule(quadrature, _CALLS_EACH * samples + paths, len(times))
        training = run_simulation(model, objective, times, samples, seed, _TRAINING_STREAM)
        history, cause = [Iteration(training.paths.cost, np.nan)], None
        sampling = Sampling(seed, samples, owned(comm, samples))
        for k in range(iterations):
            # The first feedback moves y far from where it was sampled; only a line carries there.
            space = regression if k else Polynomials(1)
            try:
                improved = model.under(
                    _improve(objective, model, training, sampling, space, check=k == 0)
                )
                training = run_simulation(
                    improved, objective, times, samples, seed, _TRAINING_STREAM
                )
            except (ConvergenceError, NonFiniteError) as error:
                if k == 0:
                    raise
                cause = error
                break
            history.append(
                Iteration(training.paths.cost, _change(model.control, improved.control, training))
            )
            info(
                comm,
                f"Iteration {k + 1}: cost {history[-1].cost:.6g}, change {history[-1].change:.1e}.",
            )
            model = improved
            if history[-1].change <= tol:
                break
        optimum = Optimum(run_simulation(model, objective, times, paths, seed), history)
    if history[-1].change <= tol:
        return optimum
    cure = cause or "Allow more iterations, or use more samples or a regression of lower degree."
    raise ToleranceError[Optimum](
        f"The control did not converge: after {len(history) - 1} iterations it still changes by"
        f" {history[-1].change:.1e}, above tol = {tol:g}. The last iterate is this error's"
        f" .solution. {cure}"
    ).holding(optimum) from cause


def _improve(
    problem: Objective,
    model: Galerkin,
    training: Ensemble,
    sampling: Sampling,
    regression: Regression,
    check: bool,
) -> Control:
    """The best feedback for states around the paths of the present one."""
    paths, quadrature = training.paths, model.quadrature
    sizes = np.sqrt((paths.mean**2 + np.einsum("jii->ji", paths.covariance)).max(axis=0))
    scale = float(np.linalg.norm(sizes)) or 1.0
    process = FieldProcess(model, paths, sampling, jitter=_JITTER * sizes + _LEAST_JITTER * scale)
    last = len(paths.times) - 1
    for j in (0, last // 2, last) if check else ():
        shapes = np.random.default_rng(j).normal(size=(2, len(sizes))) / np.sqrt(len(sizes))
        problem.check_derivatives(
            quadrature.full, float(paths.times[j]), paths.y[j, :2] + _CHECK_SPREAD * scale * shapes
        )

    with quadrature.watch.stage("sweep"):
        levels, scheme = (
            Levels(process, regression, quadrature.comm),
            OptimalStep(problem, model, scale),
        )
        fits = scheme.terminal(levels[last])
        state = Progress(last)
        state.record(last, fits, keep=True)
        for _ in sweep(scheme, levels, [quadrature], np.arange(last + 1), state):
            pass
    return Control(scheme.control.formula, paths.times, state.q[::-1])


def _change(old: Control, new: Control, run: Ensemble) -> float:
    """How far two adjoints are apart along the paths, relative to the new one."""
    squares = np.zeros(2)
    for t, y in zip(run.times[:-1], run.paths.y, strict=False):
        q = new.fields(t, y)["q"]
        squares += np.sum((q - old.fields(t, y).get("q", 0.0)) ** 2), np.sum(q**2)
    change = float(np.sqrt(squares[0] / squares[1])) if squares[1] > 0 else 0.0
    return run.basis.comm.bcast(change)
