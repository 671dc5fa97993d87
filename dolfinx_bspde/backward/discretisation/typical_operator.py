"""A problem's own diffusion on a mesh: its matrices in the modes, and a typical operator."""

from dataclasses import replace

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from ...space.basis import BasisData
from ...space.materials import cellwise_function, cellwise_nodes, mean_cell_size
from ...space.operator import Operator
from ...space.reduction import scattered
from ...space.rule import Rule
from ...space.tabulation import MeshQuadrature
from ...support.arrays import Array
from ...support.parallel import collective
from ..equation.pilot_paths import PilotPaths
from ..equation.problem import ProblemData
from ..equation.terms import Diffusivity, TensorProbe
from ..quadrature.kernel import evaluate

_PROBE_SAMPLES, _PROBE_POINTS = 5, 7


def with_shaped_diffusion(
    problem: ProblemData, rule: Rule, pilot: PilotPaths, dim: int
) -> ProblemData:
    """The problem, knowing whether its diffusion is a tensor. Collective."""
    assert problem.diffusion is not None
    probe, points = (
        TensorProbe(problem.diffusion),
        scattered(rule, _PROBE_POINTS),
    )
    call = problem.call(probe, float(pilot.times[1]), pilot.paths[1, :_PROBE_SAMPLES])
    with collective(rule.comm):
        evaluate(points[np.arange(_PROBE_POINTS) % len(points)], call)
    return replace(problem, diffusion=Diffusivity(probe.function, dim * probe.is_tensor))


def typical_operator(
    problem: ProblemData,
    basis: BasisData,
    modes: Array,
    coefficients: dict[str, Expr],
    pilot: PilotPaths,
) -> Operator:
    """With the mean diffusion, but no less than crosses a cell by T. Collective.

    `modes` are those of any field of the state.
    """
    diffusion, mesh, degree = problem.diffusion, basis.V.mesh, basis.V.ufl_element().degree
    assert diffusion is not None
    nodes = cellwise_nodes(mesh, degree)
    rule = MeshQuadrature(basis.V, (nodes, np.ones(len(nodes)))).rule(modes, coefficients)
    if not problem.varies_in_space(diffusion):
        rule = scattered(rule, 1)[:1]
    times, paths, weights = pilot.thinned()
    mean, size = np.zeros((len(rule), diffusion.width)), max(diffusion.dim, 1)
    with collective(mesh.comm):
        for t, states in zip(times.tolist(), paths, strict=True):
            values = evaluate(rule, problem.call(diffusion, t, states))
            diffusion.require_finite(values, t)
            mean += weights @ values / len(times)
    squares, axes = np.linalg.eigh(mean.reshape(-1, size, size))
    least = mean_cell_size(mesh) ** 2 / problem.T
    # A root is interpolated, as its square cannot become negative between the nodes.
    roots = (axes * np.sqrt(squares.clip(least))[:, None]) @ axes.mT
    shape = (size, size) if diffusion.dim else ()
    if not problem.varies_in_space(diffusion):
        kappa = fem.Constant(mesh, (roots[0] @ roots[0]).reshape(shape))
    else:
        root = cellwise_function(mesh, degree, roots.reshape(-1, len(nodes), *shape))
        kappa = ufl.dot(root, root)
    return replace(basis.operator, diffusion=kappa)
