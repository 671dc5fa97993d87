"""The same modes in finite elements of one degree more."""

from dolfinx import fem

from ...space.basis import DEFAULT_DEGREE, BasisData, memory_needs
from ...space.subspace import ritz_pairs
from ...space.transfer import prolongation
from ...support.memory import require_memory

DEGREES = DEFAULT_DEGREE, 4
"""The first and last of the elements that `solve` chooses. Higher ones gain little at corners."""


def in_higher_degree(basis: BasisData, factorise: bool) -> BasisData:
    """Raises if those elements do not fit in memory, with or without a factor. Collective."""
    V = fem.functionspace(basis.V.mesh, ("Lagrange", basis.V.ufl_element().degree + 1))
    require_memory(basis.comm, memory_needs(V, len(basis), factorise))
    matrices = basis.operator.assemble(V)
    columns = prolongation(basis.V, V)[matrices.free] @ basis.modes
    return basis.adapted(matrices, *ritz_pairs(matrices, columns))
