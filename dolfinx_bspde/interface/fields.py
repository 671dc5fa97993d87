"""Arrays of degrees of freedom as users get them: at any time, as functions, under names."""

from collections.abc import Sequence

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from ..stochastic.between import locate
from ..stochastic.chart import Chart
from ..support.arrays import Array
from ..support.errors import InputError
from ..support.parallel import Comm
from ..support.reporting import warn
from ..support.validation import finite_array
from .types import Field


def output_times(times: Array, chosen: ArrayLike | None) -> list[float]:
    """The times to write: those the user chose, checked and sorted, or else all."""
    result = (times if chosen is None else np.unique(finite_array("times", chosen))).tolist()
    if not result:
        raise InputError("times must hold at least one time.")
    for t in result:
        locate(times, t)
    return result


def warn_if_outside(comm: Comm, charts: Sequence[Chart], t: float, state: Array) -> None:
    """Warn if none of the charts around a time covers the state."""
    if not any(chart.covers(state, exactly=len(charts) == 1) for chart in charts):
        warn(
            comm,
            f"The state {np.array2string(state, threshold=6)} lies far outside the range that was"
            f" sampled at t = {t:.6g}. The field there is an extrapolation, and may be wrong.",
        )


def as_functions(V: fem.FunctionSpace, name: str, dofs: Array) -> Field:
    """A `Function`, in one level of lists for each leading axis that is longer than 1."""
    if dofs.ndim > 1 and len(dofs) == 1:
        return as_functions(V, name, dofs[0])
    if dofs.ndim > 1:
        return [as_functions(V, f"{name}_{k}", part) for k, part in enumerate(dofs)]
    function = fem.Function(V, name=name)
    function.x.array[:] = dofs
    return function


def labelled(field: str, suffix: str, dofs: Array) -> dict[str, Array]:
    """Each field under a name such as `r_mean`, or `r_1_mean` for the second of several."""
    dofs = dofs.reshape(*(size for size in dofs.shape[:-1] if size > 1), dofs.shape[-1])
    return {
        "_".join([field, *map(str, index), suffix]): dofs[index]
        for index in np.ndindex(dofs.shape[:-1])
    }
