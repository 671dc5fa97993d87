"""Error indicators for the cells of a mesh, from a stationary model of the error.

Let ρ be the residual of a solution of the degree p, for q and r over times and states. It can be
taken on any finer mesh, with the problem's own data. There the model solves

    (A + s) w = ρ,   (A + s) z = φ,   s = 4 / T,

in elements of the degree p + 1, where the φ are the lowest modes. So q + w is what those elements
make of q. The surplus S w = w - I w, with the interpolant I of the degree p, is what elements of
the degree p would lack. A cell K causes an error of two kinds:

    l_K = ‖S w‖_K                  in itself, and
    p_K = ‖κ^½ ∇S w‖_K ‖κ^½ ∇S z‖_K   elsewhere, by the dual weighted residual method.

The second is called pollution. It is small but at singularities, such as a re-entrant corner. The
model's error is √(Σ l_K² + (2.5 Σ p_K)²), and each cell's indicator is its share of that square.
Each of the problem's points adds such a sum of its own, with a unit load there in place of φ.

The residual is blind to what the Gauss points miss of the data. `sources.py` gives the integral m_K
of that over K, and |z(K)| m_K is added to l_K as a square.

The model needs no sweep, so it can guide many refinements in a row. It neither grows nor carries an
error. How large the error is, `mesh.py` measures with the problem's own equation.
"""

from dataclasses import dataclass

import numpy as np

from ...backward.result.fields import SweepResult
from ...backward.result.norms import Errors
from ...geometry.nesting import Nesting
from ...space.operator import owned_sums
from ...space.probe import Probe
from ...space.resolvent import shifted_solver
from ...space.surplus import Surplus
from ...support.arrays import Array, row_norms
from ...support.parallel import total
from ..enrichment.growth import growth_rates
from ..enrichment.responses import error_scales, scaled_residual
from ..enrichment.snapshots import Snapshots
from .comparison import Comparison
from .sources import SourceScan

_SHIFT = 4.0  # This over T is the geometric mean of the rates that matter, 1 / T and 16 / T.
_DUALS = 6  # Pollution is smooth away from its source, so this many modes show most of it.
# One degree more removes 30 to 60% of the pollution of a corner, and nearly all of another error.
_POLLUTION = 2.5


@dataclass(frozen=True, eq=False)
class Indicators:
    """Those of elements of some degree, on a mesh that is nested in the solution's.

    Attributes:
        squares: Each owned cell's share of the square of the error.
        error: The model's, which is about a relative one.
        underrating: How many times smaller that would be with the weight 1 for pollution.
        quadrature: The part of it that comes from the Gauss rule.
    """

    nesting: Nesting
    degree: int
    squares: Array
    error: float
    underrating: float
    quadrature: float


class ErrorModel:
    """The model for one solution. Its methods are collective.

    Attributes:
        own: The indicators of the solution's own elements.
    """

    def __init__(self, comparison: Comparison, snapshots: Snapshots, scan: SourceScan) -> None:
        self._solution, self._snapshots, self._scan = comparison.solution, snapshots, scan
        result, sizes, V = self._solution.result, comparison.sizes, self._solution.basis.V
        growth = growth_rates(result, self._solution.rates[0], snapshots.times)
        self._scales = error_scales(snapshots, sizes, growth.largest)
        self._point_weights = sizes.initial_q / comparison.at_points.sizes
        self.own = self.indicators(Nesting.identity(V.mesh), V.ufl_element().degree)

    def corrected(self, errors: Errors) -> Errors:
        """From the change that one degree more makes, the errors with what that degree shares."""
        least = min(self.own.quadrature, 1.0)
        return Errors(*(max(error * self.own.underrating, least) for error in errors))

    def indicators(self, nesting: Nesting, degree: int) -> Indicators:
        """Those that the solution would have in other elements."""
        result, comm = self._solution.result.moved(nesting, degree + 1), nesting.fine.comm
        try:
            local, spread, at_points, inexact = self._parts(result, degree)
        finally:
            result.source.elements.release()
        sums = total(comm, np.array([part.sum() for part in (local, spread, at_points, inexact)]))
        in_cells, pollution, of_points, of_rule = comm.bcast(sums.tolist())
        squares = local + _POLLUTION**2 * spread * pollution + at_points * of_points
        weighted, plain = (in_cells + (k * pollution) ** 2 + 1e-300 for k in (_POLLUTION, 1))
        errors = np.sqrt([weighted + of_points**2, weighted / plain, of_rule]).tolist()
        return Indicators(nesting, degree, squares, *errors)

    def _parts(self, result: SweepResult, degree: int) -> tuple[Array, Array, Array, Array]:
        """For each owned cell: l², p, the points' p, and the Gauss rule's part of l²."""
        source = result.source
        matrices, shift = source.elements.matrices, _SHIFT / source.problem.T
        centres = source.elements.points[1]
        residual, duals = self._residual(result, shift), source.basis.dual_modes[:, :_DUALS]
        solver = shifted_solver(source.basis, matrices, shift)
        try:
            w, z, of_points = (
                matrices.extend(solver(loads))
                for loads in (residual, duals, self._point_loads(result))
            )
        finally:
            solver.destroy()
        surplus = Surplus(centres, source.elements.operator.diffusion)
        local, energy = surplus.squares(np.c_[w, self._boundary_part(result)])
        spread, at_points = (np.sqrt(energy * surplus.squares(d)[1]) for d in (z, of_points))
        reach = row_norms(centres.values(z))
        hidden, inexact = (
            reach**2 * np.sum(integrals(result, degree, shift) ** 2, axis=(2, 3)).max(axis=1)
            for integrals in (self._scan.hidden_parts, self._scan.quadrature_errors)
        )
        return local + hidden + inexact, spread, at_points, inexact

    def _residual(self, result: SweepResult, shift: float) -> Array:
        """Loads (free, k). What the modes miss of q_T acts like a load that lasts 1 / s."""
        least, rate = self._solution.resolution, max(self._solution.rates[0], shift)
        residual = scaled_residual(result, self._snapshots, self._scales, least)
        terminal = residual.of_terminal_value(least)[0]
        return np.c_[shift * terminal, residual.of_equation(rate * least)[0]]

    def _point_loads(self, result: SweepResult) -> Array:
        """A unit load (free, points) at each of the problem's points, over the size of q there."""
        basis, points = result.source.basis, result.source.problem.points
        if points is None:
            return np.empty((len(basis.matrices.free), 0))
        probe, loads = Probe(basis.V, points), np.zeros((len(basis.modes), len(points)))
        loads[probe.dofs] = probe.values().toarray().T * self._point_weights
        return owned_sums(basis.V, loads)[basis.matrices.free]

    def _boundary_part(self, result: SweepResult) -> Array:
        """Functions (dofs, k) whose squares add up to those of q's part in the boundary modes.

        The liftings are solved anew in the finer elements, so the residual hides their error.
        """
        n, snapshots = len(result.source.basis), self._snapshots
        if result.modes.shape[1] == n:
            return result.modes[:, n:]
        mixed = [snapshots.mixed(result.trajectory.at("q", *each)) for each in snapshots.before_T]
        rows = np.array(mixed)[..., n:] * (snapshots.shares / self._scales)[:-1, :, None, None]
        return result.modes[:, n:] @ np.linalg.qr(rows.reshape(-1, rows.shape[-1]), mode="r").T
