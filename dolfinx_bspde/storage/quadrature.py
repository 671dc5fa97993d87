"""Stores a sweep's reduced rule and what it was trained on, so that a resumed sweep is the same."""

from dataclasses import replace

import h5py
import numpy as np
from scipy.spatial import KDTree

from ..backward.quadrature.checked import Quadrature
from ..backward.quadrature.kernel import Call
from ..backward.sweep.run import Run
from ..space.rule import LeastSquaresRule
from ..support.arrays import Array
from ..support.parallel import concatenate
from .archive import Writer


def write_quadrature(writer: Writer, quadrature: Quadrature) -> None:
    """Store the group `quadrature`. It is empty if the full rule is in use."""
    writer.attributes("quadrature")
    if not quadrature.reduced:
        return
    counts = {"size": quadrature.size, "enrichments": quadrature.enrichments}
    writer.attributes("quadrature", screened=quadrature.screen is not None, **counts)
    writer.array("quadrature/x", quadrature.rule.data["x"].T)
    writer.array("quadrature/weights", quadrature.rule.weights)
    if isinstance(quadrature.rule, LeastSquaresRule):
        writer.array("quadrature/tests", quadrature.rule.tests)
    calls = quadrature.snapshots
    writer.array("quadrature/t", np.array([call.t for call in calls]))
    writer.array("quadrature/samples", np.array([call.samples for call in calls]))
    for part in ("modal", "plain"):
        writer.attributes(f"quadrature/{part}")
        for name in getattr(calls[0], part) if calls else ():  # A rule may have no snapshots.
            values = np.concatenate([getattr(call, part)[name] for call in calls])
            writer.array(f"quadrature/{part}/{name}", values)


class StoredQuadrature:
    """What `write_quadrature` stored, with the coefficients turned into the present modes.

    `lifting` is what the stored q lacks, if anything.
    """

    def __init__(self, group: h5py.Group, turn: Array, lifting: Array | None) -> None:
        self._attributes = dict(group.attrs)
        if self._attributes:
            self._x, self._weights, self._t, self._samples = (
                group[name][()] for name in ("x", "weights", "t", "samples")
            )
            self._tests = group["tests"][()] @ turn if "tests" in group else None
            self._modal = {name: values[()] @ turn for name, values in group["modal"].items()}
            if lifting is not None and "q" in self._modal:
                self._modal["q"] += lifting.reshape(self._modal["q"].shape[1:])
            self._plain = {name: values[()] for name, values in group["plain"].items()}

    def restore(self, run: Run) -> None:
        """Find the rule's points among the mesh's, on whichever ranks now hold them. Collective."""
        driver, quadrature, full = run.problem.driver, run.quadrature, run.tables.full
        if not self._attributes or driver is None:
            return
        reach = 1e-10 * (np.ptp(self._x, axis=0).max() + 1e-4 * abs(self._x).max())
        _, stored = KDTree(self._x).query(full.data["x"].T, distance_upper_bound=reach)
        rows = np.flatnonzero(stored < len(self._x))
        _, order = np.unique(concatenate(run.comm, stored[rows]), return_index=True)
        # The modes are the same, but the cells' corners are in another order.
        if len(order) < len(self._x):
            run.start()
            return
        quadrature.rule = rule = replace(full[rows].gathered()[order], weights=self._weights)
        if self._tests is not None:
            quadrature.rule = LeastSquaresRule.of(rule, self._tests)
        quadrature.size = int(self._attributes["size"])
        quadrature.enrichments = int(self._attributes["enrichments"])
        quadrature.screen = quadrature.screen if self._attributes["screened"] else None
        ends = self._samples.cumsum()
        calls = Call(driver, 0.0, int(self._samples.sum()), self._modal, self._plain)
        quadrature.snapshots = [
            replace(calls[end - count : end], t=float(t))
            for t, count, end in zip(self._t, self._samples, ends, strict=True)
        ]
