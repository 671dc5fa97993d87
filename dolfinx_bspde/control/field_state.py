"""The forward field as the state of a backward problem."""

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from ..backward.quadrature import DEFAULT_TOLERANCE
from ..interface.basis import Eigenbasis, unwrap_basis
from ..space.basis import BasisData
from ..stochastic.chart import Chart
from ..stochastic.protocols import Design
from ..stochastic.recorded import RecordedLaw
from ..stochastic.sampling import Sampling
from ..stochastic.simulated import SavedPaths, SimulatedStep, within_reach
from ..support.arrays import Array
from ..support.callables import UserFunction
from ..support.errors import InputError
from ..support.parallel import collective, total
from ..support.validation import finite_array
from .equation import HeatEquation, unwrap_equation
from .feedback import NO_CONTROL, Control
from .forward import Paths, run_forward
from .galerkin import Galerkin

_LAW_PATHS = 1024  # they give deviations to a few percent
_DESIGN_STREAM, _JITTER_STREAM = 100, 101
_JITTER = 0.3  # of each mode's deviation: enough to fit a slope, yet near the paths
_LEAST_JITTER = 1e-3  # of the field's size, for modes that the noise does not move


class ForwardField:
    """A state for `Problem`: the solution of a `HeatEquation`, which callables name as `y`.

    The state is y's coefficients in the basis, which must be the one given to `solve`. By default
    the regression is cubic in the first three and affine in the rest.

    Args:
        equation: The forward equation.
        basis: Its modes.
        control: u, as a function of `t`, `x`, `y` and the equation's coefficients. By default 0.
    """

    names = ("y", "state")
    leading = 3
    is_simulated = True
    paths = None

    def __init__(
        self,
        equation: HeatEquation,
        basis: Eigenbasis,
        *,
        control: UserFunction | None = None,
    ) -> None:
        self._equation = unwrap_equation(equation)
        self.basis, self._basis = basis, unwrap_basis(basis)
        self.dim, self.noises = len(basis), equation.noises
        self._control = (
            NO_CONTROL if control is None else Control(self._equation.term("control", control, "y"))
        )

    def state(self, y: fem.Function) -> Array:
        """The state that stands for a field, as in `solution.q(t, state)`. Collective."""
        return coefficients_of(self._basis, y)

    def arguments(self, states: Array, T: float) -> dict[str, Array]:
        return {"y": states, "state": states}

    def discretise(self, times: Array, sampling: Sampling) -> "FieldProcess":
        if not np.isclose(times[-1], self._equation.T, rtol=1e-12):
            raise InputError(
                f"T is {times[-1]:g}, but {self._equation.T:g} in the forward equation."
            )
        model = Galerkin.create(
            self._equation, self._basis, quadrature_tolerance=DEFAULT_TOLERANCE
        ).under(self._control)
        model.choose_rule("auto", _LAW_PATHS + sampling.count, len(times))
        paths = run_forward(model, times, _LAW_PATHS, 0, keep=_LAW_PATHS)
        deviations = np.sqrt(np.einsum("jii->ji", paths.covariance).max(axis=0))
        size = np.linalg.norm(np.c_[paths.mean, np.tile(deviations, (len(times), 1))], axis=1).max()
        return FieldProcess(
            model, paths, sampling, _JITTER * deviations + _LEAST_JITTER * (size or 1.0)
        )


class FieldProcess:
    """Samples on paths of the equation, each moved at random by `jitter` (n,) deviations.

    A few noises drive all modes, so the paths alone are too thin a cloud to fit a slope in each.
    """

    def __init__(self, model: Galerkin, paths: Paths, sampling: Sampling, jitter: Array) -> None:
        self.times, self.sampling, self.noises = paths.times, sampling, model.noises
        self._model, self._jitter, self._comm = model, jitter, model.basis.comm
        self._forward, self._law = paths, RecordedLaw(paths.times, paths.y, model)
        start = (np.tile(model.initial, (len(sampling.rows), 1)),)
        self._paths = SavedPaths(start, self._advance, len(self.times) * sampling.count)

    def design(self, j: int) -> Design:
        normals = self.sampling.normals((_JITTER_STREAM, j), len(self._jitter))
        with collective(self._comm):
            states = self._paths[j] + self._jitter * normals
        centre = total(self._comm, states.sum(axis=0)) / self.sampling.count
        covariance = (
            total(self._comm, (states - centre).T @ (states - centre)) / self.sampling.count
        )
        return within_reach(
            self.sampling, states, Chart.whitening(centre, covariance), np.ones(len(states))
        )

    def redrawn(self, sampling: Sampling) -> "FieldProcess":
        return FieldProcess(self._model, self._forward, sampling, self._jitter)

    def transition(self, j: int, k: int, drift: Array | None = None) -> SimulatedStep:
        t, h = float(self.times[j]), float(self.times[k] - self.times[j])
        # The step is linear in ΔW, so the fewest nodes are exact.
        return SimulatedStep(self._model, t, h, lambda _: np.zeros((1, 1, self.noises)), drift)

    def volatility(self, j: int, states: Array) -> Array:
        return self._model.volatility(float(self.times[j]), states)

    def law(self, levels: Array) -> RecordedLaw:
        return self._law.at(levels)

    def _advance(self, j: int, paths: tuple[Array, ...]) -> tuple[Array, ...]:
        normals = self.sampling.normals((_DESIGN_STREAM, j), self.noises)
        normals += np.sqrt(self.times[j + 1] - self.times[j]) * self.sampling.drifts(self.noises)
        return (self.transition(j, j + 1)(paths[0], normals[:, None])[:, 0],)


def coefficients_of(basis: BasisData, y: fem.Function | ArrayLike) -> Array:
    """The coefficients of a `Function`'s projection; an array of coefficients stays. Collective."""
    if not isinstance(y, fem.Function):
        values = finite_array("y", y)
        if values.shape != (len(basis),):
            raise InputError(
                f"y must be a Function or {len(basis)} coefficients, not shape {values.shape}."
            )
        return values
    if y.function_space.mesh is not basis.V.mesh or y.ufl_shape:
        raise InputError("y must be a scalar Function on the mesh of the basis.")
    field = fem.Function(basis.V)
    field.interpolate(y)
    return total(basis.comm, field.x.array[basis.matrices.free] @ basis.dual_modes)
