"""Where and how a control acts: in the cells, through a wall, or by a few actuators."""

from dataclasses import dataclass
from numbers import Integral

import numpy as np
from dolfinx import fem

from ...backward.quadrature.kernel import Integrand
from ...geometry.tags import find_group, group_dims, groups_of
from ...space.basis import BasisData
from ...space.boundary import boundary_facets, select_facets
from ...space.materials import indicator
from ...space.patch import Patch
from ...support.arrays import Array
from ...support.errors import InputError
from ...support.parallel import anywhere
from .terms import Arguments, Formula, Term

AMOUNTS = "the actuators' amounts"
"""An argument (actuators, M, 1)."""


@dataclass(frozen=True)
class Actuation:
    """With bounds for u at each point, or for each actuator's amount.

    Attributes:
        region: Tags, group names or locators, or one `Patch`; none for the whole domain.
    """

    lower: float = -np.inf
    upper: float = np.inf
    region: tuple[object, ...] = ()
    actuators: tuple[Integrand, ...] = ()

    @property
    def mask(self) -> str:
        """The name of the region's indicator, which no user's coefficient or other region has."""
        return f"in region {self.region!r}"

    def clipped(self, u: Array) -> Array:
        """Within the bounds."""
        return u.clip(self.lower, self.upper) if np.isfinite([self.lower, self.upper]).any() else u

    def shapes(self, arguments: Arguments, points: int) -> Array:
        """The actuators', (actuators, 1, points)."""
        return np.concatenate(
            [np.broadcast_to(a(arguments, 1, points), (1, 1, points)) for a in self.actuators]
        )

    def applied(self, control: Term | None) -> Formula:
        """u at the points: the control clipped, or else the actuators' sum; and cut off."""
        masks = [self.mask] if self.region else []

        def u(arguments: Arguments, samples: int, points: int) -> Array:
            if control is None:
                shapes = self.shapes(arguments, points)[:, 0]
                values = (arguments[AMOUNTS][:, :, 0].T @ shapes)[None]
            else:
                values = self.clipped(control(arguments, samples, points))
            return values * arguments[self.mask] if masks else values

        if control is None:
            return Formula("actuators", self.actuators, u, names=[AMOUNTS, *masks])
        return Formula("control", [control], u, names=masks)

    def facets(self, basis: BasisData) -> Array | None:
        """The local facets of a wall region. A number is a cell tag first. Collective."""
        data, dim = basis.mesh_data, basis.V.mesh.topology.dim
        cell_tags, facet_tags = groups_of(data, dim), groups_of(data, dim - 1)

        def is_wall(key: object) -> bool:
            if isinstance(key, str):
                return max(group_dims(data, key), default=dim) < dim
            return (
                callable(key)
                or isinstance(key, Patch)
                or (isinstance(key, Integral) and key in facet_tags and key not in cell_tags)
            )

        if not any(kinds := [is_wall(key) for key in self.region]):
            return None
        boundary = boundary_facets(data.mesh)
        if isinstance(patch := self.region[0], Patch):
            facets = patch.facets(data.mesh)
        else:
            facets = (
                select_facets(data, boundary, self.region, "region") if all(kinds) else boundary[:0]
            )
        is_free = np.isin(facets, boundary) & ~np.isin(facets, basis.operator.dirichlet)
        if not all(kinds) or anywhere(basis.comm, not is_free.all()):
            raise InputError(
                "region must name only cells, or only boundary facets that are not Dirichlet."
                " A flux needs an insulated or Robin wall: leave it out of eigenbasis's dirichlet=."
            )
        return facets

    def coefficients(self, basis: BasisData) -> dict[str, fem.Function]:
        """The region's indicator; for a wall it is 1 at the nodes there. Collective."""
        if not self.region:
            return {}
        data, dim = basis.mesh_data, basis.V.mesh.topology.dim
        if (facets := self.facets(basis)) is None:
            cells = np.concatenate([find_group(data, dim, key, "region") for key in self.region])
            return {self.mask: indicator(data.mesh, cells)}
        mask = fem.Function(basis.V)
        mask.x.array[fem.locate_dofs_topological(basis.V, dim - 1, facets)] = 1.0
        return {self.mask: mask}
