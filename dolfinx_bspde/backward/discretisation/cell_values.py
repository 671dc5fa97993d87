"""A callable's values at any points of the cells, with q and r held at those of the cells' centres.

They show how the data vary with x alone, and cost little even at very many points.
"""

from dataclasses import replace

import numpy as np
import ufl
from ufl.algorithms.analysis import has_type

from ...space.materials import values_in_cells
from ...space.rule import Rule
from ...support.arrays import Array
from ..quadrature.kernel import Call, evaluate
from .elements import Elements


def formulas(elements: Elements) -> list[str]:
    """The coefficients that name x. The others are no rougher than the elements."""
    return [name for name, c in elements.coefficients.items() if has_type(c, ufl.SpatialCoordinate)]


class CellPoints:
    """The same `points` of the unit cell in some owned `cells`. Collective."""

    def __init__(self, elements: Elements, cells: Array, points: Array) -> None:
        mesh, self.cells, self._count = elements.points[1].V.mesh, cells, len(points)
        element = mesh.ufl_domain().ufl_coordinate_element().basix_element
        nodes = np.moveaxis(mesh.geometry.x[mesh.geometry.dofmaps[0][cells]], -1, 0)
        self._data = {"x": (nodes @ element.tabulate(0, points)[0, :, :, 0].T).reshape(3, -1)}
        for name in formulas(elements):
            formula = elements.coefficients[name]
            values = values_in_cells(mesh, formula, points, cells.astype(np.int32))
            self._data[name] = np.moveaxis(values.reshape(-1, *formula.ufl_shape), 0, -1)

    def values(self, centres: Rule, call: Call) -> Array:
        """(samples, width, cells, points), for the rule of the centres in the call's modes."""
        n = centres.modes.shape[1]
        # The few functions that hold the call's fields are far less to copy than all modes.
        fields = [np.empty((0, n)), *(c.reshape(-1, n) for c in call.modal.values())]
        axes = np.linalg.qr(np.concatenate(fields).T)[0]
        call = replace(call, modal={name: c @ axes for name, c in call.modal.items()})
        held = {name: v for name, v in centres.data.items() if name not in self._data}
        rule = replace(centres, data=held).in_modes(axes)[self.cells.repeat(self._count)]
        values = np.moveaxis(evaluate(replace(rule, data=rule.data | self._data), call), 0, -1)
        return values.reshape(*values.shape[:2], len(self.cells), self._count)
