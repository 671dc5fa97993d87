"""A basis's quadrature tables, with no problem."""

from dolfinx_bspde.space.rule import Tables
from dolfinx_bspde.space.tabulation import both_rules


def tabulate(basis):
    full, centres = (points.rule(basis._data.modes, {}) for points in both_rules(basis.V))
    return Tables(basis.eigenvalues, full, centres, basis.V.mesh.topology.dim)
