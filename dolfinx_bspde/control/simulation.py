"""`simulate`, and its result."""

import os
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..interface.basis import Eigenbasis
from ..interface.fields import as_functions, locate, output_times
from ..stochastic.gaussian import covariance_root
from ..storage.paraview import write_series
from ..support.arrays import Array, slices
from ..support.errors import InputError, InputTypeError
from ..support.parallel import single_threaded
from ..support.validation import instance, integer, one_of, partition
from .equation import NO_CONTROL, Control, HeatEquation
from .forward import Paths, run_forward
from .galerkin import Galerkin
from .nodes import CellNodes
from .problem import ControlProblem

KEPT_PATHS = 256
DEFAULT_STEPS = 256


class Simulation:
    """Paths of a `HeatEquation`. Made by `simulate`; every method is collective.

    A field is "y", "u", or under an optimal control its adjoint "q". The statistics of y are over
    all paths, and those of u and q over the first 256. Fields are linear between the times.

    Attributes:
        times: The partition.
        w: The noise of the first 256 paths, (times, paths, noises).
        cost, standard_error: For a `ControlProblem`, the mean cost and its uncertainty.
        timings: Seconds that each stage took.
    """

    def __init__(self, model: Galerkin, paths: Paths, problem: ControlProblem | None) -> None:
        self.times, self.w = paths.times, paths.w
        self.cost = None if problem is None else paths.cost
        self.standard_error = None if problem is None else paths.standard_error
        self.timings = model.quadrature.watch.seconds
        self._basis, self._control, self._paths = model.basis, model.control, paths
        self._coefficients = model.coefficients
        self._fields = ("y", "u", "q")[
            : 1 + (model.control is not NO_CONTROL) + (model.control.adjoint is not None)
        ]

    def mean(self, field: str, t: float) -> Any:
        """The mean of a field, as a `Function`."""
        return self._function(field, "mean", self._statistics(field, t, field == "u")[0])

    def std(self, field: str, t: float) -> Any:
        """Its standard deviation."""
        return self._function(field, "std", self._statistics(field, t, field == "u")[1])

    def sample(self, field: str, t: float, *, path: int = 0) -> Any:
        """The field along one of the first 256 paths."""
        if integer("path", path, minimum=0) >= self.w.shape[1]:
            raise InputError(f"path must be below {self.w.shape[1]}, the number of paths kept.")
        return self._function(field, f"path_{path}", self._sample(field, t, path, field == "u"))

    def write(self, path: str | os.PathLike[str], *, paths: int = 2, times: Any = None) -> None:
        """Write each field's mean, deviation and first paths, as `Solution.write` does."""
        count, by_cell = (
            min(integer("paths", paths, minimum=0), self.w.shape[1]),
            "u" in self._fields,
        )

        def frame(t: float) -> dict[str, Array]:
            fields = {}
            for name in self._fields:
                fields[f"{name}_mean"], fields[f"{name}_std"] = self._statistics(name, t, by_cell)
                fields |= {
                    f"{name}_path_{k}": self._sample(name, t, k, by_cell) for k in range(count)
                }
            return fields

        with single_threaded():
            frames = ((t, frame(t)) for t in output_times(self.times, times))
            write_series(path, self._nodes.V if by_cell else self._basis.V, frames)

    @cached_property
    def _nodes(self) -> CellNodes:
        return CellNodes(self._basis, self._coefficients)

    def _function(self, field: str, suffix: str, dofs: Array) -> Any:
        return as_functions(
            self._nodes.V if field == "u" else self._basis.V, f"{field}_{suffix}", dofs
        )

    def _dofs(self, field: str, j: int, y: Array, by_cell: bool) -> Array:
        t = float(self.times[j])
        if one_of("field", field, self._fields) == "u":
            return self._nodes.of_control(self._control, t, y)
        coefficients = y if field == "y" else self._control.fields(t, y)["q"]
        return (
            self._nodes.of_modes(coefficients) if by_cell else coefficients @ self._basis._modes.T
        )

    def _sample(self, field: str, t: float, path: int, by_cell: bool) -> Array:
        parts = [
            w * self._dofs(field, j, self._paths.y[j, [path]], by_cell)[0]
            for j, w in locate(self.times, t)
        ]
        return np.sum(parts, axis=0)

    def _statistics(self, field: str, t: float, by_cell: bool) -> tuple[Array, Array]:
        means, variances = [], []
        for j, weight in locate(self.times, t):
            dofs = partial(self._dofs, field, j, by_cell=by_cell)
            if field == "y":
                mean = dofs(self._paths.mean[j][None])[0]
                variance = np.sum(dofs(covariance_root(self._paths.covariance[j]).T) ** 2, axis=0)
            else:
                y = self._paths.y[j]
                blocks = [y[rows] for rows in slices(len(y), 32)]
                mean = np.sum([dofs(block).sum(axis=0) for block in blocks], axis=0) / len(y)
                squares = [np.sum((dofs(block) - mean) ** 2, axis=0) for block in blocks]
                variance = np.sum(squares, axis=0) / len(y)
            means.append(weight * mean)
            variances.append(weight * variance)
        return np.sum(means, axis=0), np.sqrt(np.sum(variances, axis=0))


def simulate(
    problem: HeatEquation | ControlProblem,
    basis: Eigenbasis,
    *,
    control: Any = None,
    steps: Any = None,
    samples: int = 2048,
    seed: int = 0,
    scheme: str = "exponential",
    quadrature: str = "auto",
    quadrature_tolerance: float = 2e-3,
) -> Simulation:
    """Simulate the forward equation, with the paths distributed over the ranks. Collective.

    Args:
        problem: An equation; or a control problem, whose region and bounds then apply to the
            control and whose cost is measured.
        basis: The modes onto which it is projected.
        control: A function of `t`, `x`, `y` and the coefficients, or an `Optimum` in this basis.
        steps: A count or the times; by default 256, or those of the `Optimum`.
        samples: The number of paths. They come in antithetic pairs.
        seed: Selects the paths, whatever the control and the number of ranks.
        scheme: "exponential" or "semi-implicit".
        quadrature, quadrature_tolerance: As for `solve`.
    """
    if not isinstance(problem, HeatEquation | ControlProblem):
        raise InputTypeError(
            f"problem must be a HeatEquation or a ControlProblem, not {type(problem).__name__}."
        )
    instance("basis", basis, Eigenbasis, "the result of eigenbasis(mesh, n)")
    costs, equation = (
        (problem, problem.equation) if isinstance(problem, ControlProblem) else (None, problem)
    )
    law, coefficients = _as_control(control, equation, basis)
    if steps is None:
        steps = DEFAULT_STEPS if law.times is None else law.times
    times = partition(steps, equation.T)
    samples, seed = integer("samples", samples, minimum=4), integer("seed", seed, minimum=0)
    with single_threaded():
        coefficients |= {} if costs is None else costs._coefficients(basis)
        model = Galerkin.create(
            equation,
            basis,
            scheme=scheme,
            quadrature_tolerance=quadrature_tolerance,
            coefficients=coefficients,
        )
        if costs is not None and law is not NO_CONTROL:
            law = replace(law, formula=costs._constraint.applied(law.formula))
        model = model.under(law)
        model.choose_rule(quadrature, samples, len(times))
        return run_simulation(model, costs, times, samples, seed)


def run_simulation(
    model: Galerkin,
    problem: ControlProblem | None,
    times: Array,
    samples: int,
    seed: int,
    stream: int = 0,
) -> Simulation:
    """Simulate a model that has its control and its rule. Collective."""
    cost = None if problem is None else partial(problem._cost, model.control, times)
    paths = run_forward(model, times, samples, seed, keep=KEPT_PATHS, stream=stream, cost=cost)
    return Simulation(model, paths, problem)


def _as_control(
    control: Any, equation: HeatEquation, basis: Eigenbasis
) -> tuple[Control, dict[str, Any]]:
    """The control, and any coefficients of its own."""
    if control is None:
        return NO_CONTROL, {}
    if "u" not in (*equation._drift.names, *equation._noise.names):
        raise InputError("A control is given, but neither the drift nor the noise names u.")
    if isinstance(getattr(getattr(control, "__self__", None), "simulation", None), Simulation):
        raise InputTypeError("Pass the Optimum itself as control, not one of its methods.")
    if not isinstance(getattr(control, "simulation", None), Simulation):
        return Control(equation._term("control", control, "y")), {}
    optimum = control.simulation
    if optimum._basis is not basis or optimum.times[-1] != equation.T:
        raise InputError("The Optimum given as control belongs to another basis or another T.")
    return optimum._control, dict(optimum._coefficients)
