"""The same modes in finite elements of one degree more."""

from dolfinx import fem

from ...space.basis import BasisData, memory_needs
from ...space.subspace import Subspace
from ...space.transfer import prolonged
from ...support.memory import require_memory
from .compression import ritz_basis


def in_higher_degree(basis: BasisData, factorise: bool) -> BasisData:
    """Raises if those elements do not fit in memory, with or without a factor. Collective."""
    V = fem.functionspace(basis.V.mesh, ("Lagrange", basis.V.ufl_element().degree + 1))
    require_memory(basis.comm, memory_needs(V, len(basis), factorise))
    space = Subspace.empty(basis.operator.assemble(V))
    space.add_all(prolonged(basis.V, V, basis.modes)[space.matrices.free], 1 / 2)
    return ritz_basis(basis, space)
