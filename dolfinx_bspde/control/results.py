"""What `simulate` and `optimize` give the user."""

from typing import TYPE_CHECKING

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from ..geometry.section import Plane
from ..interface.basis import Eigenbasis
from ..interface.fields import as_functions, output_times, warn_if_outside
from ..interface.loading import READERS
from ..interface.plots import PATHS, Course, Panel, picture, without_zeros
from ..space.basis import BasisData
from ..stochastic.trajectory import locate
from ..storage.archive import Reader
from ..storage.paraview import write_series
from ..storage.space import StoredSpace
from ..support.arrays import Array
from ..support.errors import InputError
from ..support.files import FileName, as_path
from ..support.reporting import counted
from ..support.validation import integer
from ..support.working import working
from .forward.actuation import AMOUNTS
from .forward.ensemble import Ensemble
from .forward.plant import coefficients_of
from .optimal.estimators import ControlEstimate
from .optimal.optimum import OptimumData
from .optimal.storing import read_optimum, save_optimum

if TYPE_CHECKING:
    from matplotlib.figure import Figure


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

    def __init__(self, data: Ensemble) -> None:
        self.times, self.w, self.timings = data.times, data.paths.w, data.timings
        self.cost = data.paths.cost if data.has_cost else None
        self.standard_error = data.paths.standard_error if data.has_cost else None
        self._data = data

    def __repr__(self) -> str:
        cost = "" if self.cost is None else f", cost {self.cost:.6g} ± {self.standard_error:.1g}"
        return (
            f"Simulation({', '.join(self._data.fields)}; {len(self.times) - 1} steps to"
            f" T = {self.times[-1]:g}{cost})"
        )

    def mean(self, field: str, t: float) -> fem.Function:
        """The mean of a field, as a `Function`."""
        return self._function(field, "mean", self._data.statistics(field, t, field == "u")[0])

    def std(self, field: str, t: float) -> fem.Function:
        """Its standard deviation."""
        return self._function(field, "std", self._data.statistics(field, t, field == "u")[1])

    def sample(self, field: str, t: float, *, path: int = 0) -> fem.Function:
        """The field along one of the first 256 paths."""
        if integer("path", path, minimum=0) >= self.w.shape[1]:
            raise InputError(f"path must be below {self.w.shape[1]}, the number of paths kept.")
        return self._function(
            field, f"path_{path}", self._data.sample(field, t, path, field == "u")
        )

    def write(self, path: FileName, *, paths: int = 2, times: ArrayLike | None = None) -> None:
        """Write each field's mean, deviation and first paths, as `Solution.write` does."""
        count, by_cell = (
            min(integer("paths", paths, minimum=0), self.w.shape[1]),
            "u" in self._data.fields,
        )

        def frame(t: float) -> dict[str, Array]:
            fields = {}
            for name in self._data.fields:
                fields[f"{name}_mean"], fields[f"{name}_std"] = self._data.statistics(
                    name, t, by_cell
                )
                fields |= {
                    f"{name}_path_{k}": self._data.sample(name, t, k, by_cell) for k in range(count)
                }
            return fields

        with working("write"):
            V = self._data.nodes.V if by_cell else self._data.plant.basis.V
            write_series(path, V, output_times(self.times, times), frame)

    def plot(self, t: float | None = None, *, plane: Plane | None = None) -> "Figure":
        """Draw y and u at time t, by default T/2, and their course. See `Solution.plot`."""
        data, t = self._data, self.times[-1] / 2 if t is None else t
        name, V = ("u", data.nodes.V) if "u" in data.fields else ("y", data.plant.basis.V)
        mean, std = data.statistics("y", t, False)
        fields = {
            "the mean of $y$": Panel("mean of the state $y$", data.plant.basis.V, mean),
            "the deviation of $y$": Panel("standard deviation of $y$", data.plant.basis.V, std),
        }
        if name == "u":
            mean, std = data.statistics("u", t, True)
            fields["the mean of $u$"] = Panel("mean of the control $u$", V, mean)
        # Follow the point where the paths differ most, if they do.
        followed = Panel(name, V, std + 1e-6 * abs(mean))
        panels, remark = without_zeros(fields)

        def along_paths(time: float, rows: Array) -> Array:
            j = locate(self.times, time)[0][0]
            return data.dofs(name, j, data.paths.y[j, :PATHS], name == "u")[:, rows]

        heading = f"The {'controlled' if name == 'u' else 'uncontrolled'} field at $t$ = {t:g}"
        course = Course(f"${name}$", followed, self.times, along_paths)
        return picture(heading + remark, panels, plane, course)

    def _function(self, field: str, suffix: str, dofs: Array) -> fem.Function:
        V = self._data.nodes.V if field == "u" else self._data.plant.basis.V
        return as_functions(V, f"{field}_{suffix}", dofs)


class Optimum:
    """The optimal feedback. Made by `optimize`; every method is collective.

    Attributes:
        cost, standard_error: The mean cost on fresh paths, and its uncertainty.
        simulation: Those paths, with the fields "y", "u" and "q".
        history: Each iteration's `cost` and `change`, the first being that of no control.
        basis: The modes, with any that `adapt` added.
    """

    def __init__(self, data: OptimumData, basis: Eigenbasis) -> None:
        self.simulation, self.history, self.basis = Simulation(data.ensemble), data.history, basis
        self.cost, self.standard_error = (
            data.ensemble.paths.cost,
            data.ensemble.paths.standard_error,
        )
        self._data, self._ensemble = data, data.ensemble

    def __repr__(self) -> str:
        counts = len(self.basis), len(self.simulation.times) - 1, len(self.history) - 1
        sizes = ", ".join(map(counted, counts, ("mode", "step", "iteration")))
        return f"Optimum(cost {self.cost:.6g} ± {self.standard_error:.1g}, {sizes})"

    def __str__(self) -> str:
        lines = ["iteration  cost on the training paths  change"]
        lines += [
            f"{k:9}  {cost:26.6g}  {change:6.0e}" for k, (cost, change) in enumerate(self.history)
        ]
        return "\n".join(
            [*lines, f"cost on fresh paths {self.cost:.6g} ± {self.standard_error:.1g}"]
        )

    def feedback(self, t: float, y: fem.Function | ArrayLike) -> fem.Function:
        """The control at time t, when the state is y: a `Function`, or its coefficients.

        The result is a discontinuous `Function`. A flux is its value on the wall.
        """
        run = self._ensemble
        return as_functions(
            run.nodes.V, "u", run.nodes.of_control(run.control, *self._checked(t, y))
        )

    def amounts(self, t: float, y: fem.Function | ArrayLike) -> Array:
        """Likewise each actuator's u_k."""
        if self._ensemble.control.amounts is None:
            raise InputError("The problem has no actuators. Use feedback(t, y).")
        return self._ensemble.control.arguments(*self._checked(t, y))[1][AMOUNTS][0]

    def adjoint(self, t: float, y: fem.Function | ArrayLike) -> fem.Function:
        """The adjoint q, as a `Function`: the gradient in y of the cost to go."""
        plant, (modal, _) = (
            self._ensemble.plant,
            self._ensemble.control.arguments(*self._checked(t, y)),
        )
        return as_functions(plant.basis.V, "q", modal["q"] @ plant.modes.T)

    def estimate_error(self) -> ControlEstimate:
        """Estimate how far the cost and the feedback are from the optimum, by cause."""
        with working("estimate"):
            return self._data.estimated()

    def save(self, path: FileName) -> None:
        """Store the feedback with its basis, mesh and simulation in one HDF5 file, for `load`."""
        save_optimum(as_path(path), self._data)

    def write(self, path: FileName, *, paths: int = 2, times: ArrayLike | None = None) -> None:
        """Write state, control and adjoint for ParaView; see `Simulation.write`."""
        self.simulation.write(path, paths=paths, times=times)

    def plot(self, t: float | None = None, *, plane: Plane | None = None) -> "Figure":
        """Draw the state and the control; see `Simulation.plot`."""
        return self.simulation.plot(t, plane=plane)

    def _checked(self, t: float, y: fem.Function | ArrayLike) -> tuple[float, Array]:
        run, plant = self._ensemble, self._ensemble.plant
        nodes = locate(run.times, t)
        field = np.sum([weight * run.paths.mean[j] for j, weight in nodes], axis=0)
        state = coefficients_of(plant, y)
        # The boundary values are the simulation's, unless y has others.
        field[: len(state)] = state
        assert run.control.adjoint is not None
        warn_if_outside(
            plant.comm, [run.control.adjoint.fits[j] for j, _ in nodes], t, field[None, : plant.n]
        )
        return float(t), field[None]


def _loaded(reader: Reader, space: StoredSpace, basis: BasisData) -> Optimum:
    return Optimum(read_optimum(reader, space, basis), Eigenbasis(basis))


READERS["optimum"] = _loaded
