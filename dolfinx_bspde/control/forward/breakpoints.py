"""Fits the steps to the times at which a plant's data jump or briefly change."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ...backward.equation.events import BEFORE, scan
from ...backward.equation.time_grid import through_breaks, with_breaks
from ...backward.quadrature.kernel import Integrand, project
from ...support.arrays import Array
from ...support.parallel import collective
from .actuation import AMOUNTS
from .galerkin import Galerkin

_CROSSING = BEFORE * np.array([1.0, 0.75])  # two steps, so that every other time keeps one


class Timetable(NamedTuple):
    """The schemes read the data at a step's ends, so tiny steps cross each jump."""

    jumps: Array
    marks: Array

    @classmethod
    def of(cls, model: Galerkin, *more: Integrand) -> "Timetable":
        """From the equation under the model's control, and any more terms of y. Collective."""
        comm, n, control = model.plant.comm, model.plant.n, model.control
        y = model.initial + np.outer([0, model.scale], np.arange(len(model.initial)) < n) / n

        def projected(term: Integrand, t: float) -> Array:
            return project(model.quadrature.full, control.call(term, t, y))

        def alike(read: Callable[[float], Array], t: float) -> Array:
            with collective(comm):
                values = read(t).ravel()
            return comm.bcast(np.nan_to_num(values, posinf=0.0, neginf=0.0))

        terms = [*model.terms, control.formula, *more]
        readers: list[Callable[[float], Array]] = [
            partial(projected, term) for term in terms if "t" in term.names
        ]
        if control.amounts is not None:
            readers.append(lambda t: control.arguments(t, y)[1][AMOUNTS])
        if model.lifting.moves:
            readers.append(model.lifting)
        return cls(*scan(model.equation.T, [partial(alike, r) for r in readers], np.empty(0)))

    @property
    def breaks(self) -> Array:
        """There are no dates."""
        return self.jumps

    def fitted(self, times: Array, keep: bool = False) -> Array:
        """A like partition that meets the events; or, to `keep` the times, one that adds them."""
        met = with_breaks(times, self) if keep else through_breaks(times, self, multiple=2)
        return np.union1d(met, self.jumps[:, None] - times[-1] * _CROSSING)
