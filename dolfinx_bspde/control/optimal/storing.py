"""The file of an optimum. docs/storage.md describes the format."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np

from ...space.basis import BasisData
from ...stochastic.regression.polynomials import Polynomials
from ...storage.archive import Reader, writing
from ...storage.documents import write_basis, write_columns
from ...storage.space import StoredSpace, write_coefficient, write_facets
from ...storage.sweep import read_fits, write_fits
from ..forward.ensemble import Ensemble
from ..forward.feedback import Adjoint
from ..forward.paths import Paths
from ..forward.plant import Plant
from .estimators import CURES, ControlErrors, ControlEstimate
from .iteration import Iteration
from .optimum import OptimumData
from .stored_law import StoredLaw, field_names

_PATHS = "times", "mean", "covariance", "y", "w", "costs"


def save_optimum(path: Path, data: OptimumData) -> None:
    """Collective."""
    ensemble, law = data.ensemble, data.law()
    plant, control, basis = ensemble.plant, ensemble.control, ensemble.plant.basis
    assert control.adjoint is not None
    actuation = control.actuation
    with writing(plant.comm, path, "optimum") as writer:
        write_basis(writer, basis)
        write_columns(writer, "boundary_modes", basis, plant.modes[:, plant.n :])
        write_fits(writer, "adjoint", q=control.adjoint.fits)
        writer.attributes("adjoint", **control.adjoint.regression.record())
        writer.array("adjoint/times", control.adjoint.times)
        writer.attributes(
            "control",
            nu=law.nu,
            lower=actuation.lower,
            upper=actuation.upper,
            actuators=len(actuation.actuators),
        )
        writer.attributes("control", region=json.dumps(law.region))
        writer.array("control/schedule", law.schedule)
        writer.array("control/loads", law.loads)
        for name, expression in law.fields.items():
            write_coefficient(writer, f"control/{name}", basis.V, expression)
        if plant.facets is not None:
            write_facets(writer, "control/facets", basis.V.mesh, plant.facets)
        for name in _PATHS:
            writer.array(f"paths/{name}", getattr(ensemble.paths, name))
        writer.attributes(
            "paths", cost=ensemble.paths.cost, standard_error=ensemble.paths.standard_error
        )
        writer.array("history", np.array(data.history))
        writer.attributes("timings", **ensemble.timings)
        for cause, gaps in data.estimate.parts.items() if data.estimate else ():
            writer.array(f"estimate/{cause}", np.array(gaps))


def read_optimum(reader: Reader, space: StoredSpace, basis: BasisData) -> OptimumData:
    """Collective."""
    with reader.guarded() as file:
        sizes = {k: int(v) for k, v in file["adjoint"].attrs.items() if k != "kind"}
        regression, settings = Polynomials(**sizes), dict(file["control"].attrs)
        (fits,) = read_fits(file["adjoint"], regression, "q")
        adjoint = Adjoint(file["adjoint/times"][()], fits, regression)
        schedule, loads = file["control/schedule"][()], file["control/loads"][()]
        totals = (float(file["paths"].attrs[name]) for name in ("cost", "standard_error"))
        paths = Paths(*(file[f"paths/{name}"][()] for name in _PATHS), *totals)
        history = [Iteration(*row) for row in file["history"][()].tolist()]
        timings = {name: float(value) for name, value in file["timings"].attrs.items()}
        parts = {
            c: ControlErrors(*file[f"estimate/{c}"][()].tolist())
            for c in CURES
            if f"estimate/{c}" in file
        }
        is_wall, has_more = "control/facets" in file, "boundary_modes" in file
        region = json.loads(settings["region"])
    names = field_names(int(settings["actuators"]))
    fields = {name: space.coefficient(f"control/{name}") for name in names}
    law = StoredLaw(float(settings["nu"]), region, adjoint.times, schedule, fields, loads)
    facets = space.entities("control/facets", basis.V.mesh.topology.dim - 1) if is_wall else None
    control = law.control(float(settings["lower"]), float(settings["upper"]), facets, basis)
    modes = np.c_[basis.modes, space.columns("boundary_modes")] if has_more else basis.modes
    plant = Plant(basis, modes, law.coefficients() | control.actuation.coefficients(basis), facets)
    ensemble = Ensemble(plant, replace(control, adjoint=adjoint), paths, True, timings)
    return OptimumData(
        ensemble, history, estimate=ControlEstimate(parts) if parts else None, stored=law
    )
