"""The files of a basis and of a solution. docs/storage.md describes the format."""

from pathlib import Path

import h5py
import numpy as np

from ..accuracy.estimate import CURES, ErrorEstimate
from ..accuracy.norms import Errors
from ..accuracy.solution import SolutionData
from ..space.basis import BasisData
from ..stochastic.trajectory import Trajectory
from ..support.parallel import Comm
from .archive import Reader, Writer, reading, writing
from .space import StoredSpace, write_space
from .sweep import read_fits, read_law, read_settings, write_fits, write_law, write_settings


def save_basis(path: Path, basis: BasisData) -> None:
    """Store a basis with its mesh and operator. Collective."""
    with writing(basis.comm, path, "basis") as writer:
        _write_basis(writer, basis)


def save_solution(path: Path, solution: SolutionData) -> None:
    """Store a solution with its basis. Collective."""
    basis, trajectory = solution.basis, solution.trajectory
    with writing(basis.comm, path, "solution") as writer:
        _write_basis(writer, basis)
        write_settings(writer, solution.settings)
        write_law(writer, trajectory.law)
        write_fits(writer, "fits", q=trajectory.q, r=trajectory.r)
        writer.attributes("fits", linear=trajectory.rates is None, glides=trajectory.glides)
        for name in ("check", "estimate"):
            _write_estimate(writer, name, getattr(solution, name))
        if solution.lifting is not None:
            writer.rows("lifting", solution.lifting[: basis.V.dofmap.index_map.size_local])
        writer.attributes("timings", **solution.timings)
        writer.attributes(
            "/",
            quadrature_points=solution.quadrature_points,
            missed_variance=solution.missed_variance,
        )


def read_document(comm: Comm, path: Path) -> tuple[BasisData, SolutionData | None]:
    """A file's basis, and its solution if it has one. Collective."""
    with reading(comm, path, ("solution", "basis")) as reader:
        space = StoredSpace(reader)
        basis = _read_basis(reader, space)
        if reader.file.attrs["kind"] == "basis":
            return basis, None
        lifting = space.columns("lifting") if "lifting" in reader.file else None
        with reader.guarded() as file:
            settings = read_settings(file)
            q, r = read_fits(file["fits"], settings.regression, "q", "r")
            between = file["fits"].attrs
            rates = None if between.get("linear", True) else basis.eigenvalues
            solution = SolutionData(
                basis,
                Trajectory(
                    q, r, read_law(file, settings.times), rates, bool(between.get("glides", False))
                ),
                settings,
                lifting,
                int(file.attrs["quadrature_points"]),
                float(file.attrs["missed_variance"]),
                {name: float(value) for name, value in file["timings"].attrs.items()},
                check=_read_estimate(file, "check"),
                estimate=_read_estimate(file, "estimate"),
            )
    return basis, solution


def _write_basis(writer: Writer, basis: BasisData) -> None:
    write_space(writer, basis.mesh_data, basis.operator, basis.V)
    writer.attributes("basis", factorise=basis.factorise, adapted=basis.is_adapted)
    writer.array("basis/eigenvalues", basis.eigenvalues)
    writer.rows("basis/modes", basis.modes[: basis.V.dofmap.index_map.size_local])


def _read_basis(reader: Reader, space: StoredSpace) -> BasisData:
    with reader.guarded() as file:
        eigenvalues, flags = file["basis/eigenvalues"][()], file["basis"].attrs
        factorise, is_adapted = bool(flags["factorise"]), bool(flags.get("adapted", False))
    modes = space.columns("basis/modes")
    return BasisData(
        space.data, space.operator, space.V, eigenvalues, modes, factorise, {}, is_adapted
    )


def _write_estimate(writer: Writer, name: str, estimate: ErrorEstimate | None) -> None:
    if estimate is not None:
        writer.attributes(name, until=estimate.until, has_layer=estimate.has_layer)
        for cause, errors in estimate.errors.items():
            writer.array(f"{name}/{cause}", np.array(errors))


def _read_estimate(file: h5py.File, name: str) -> ErrorEstimate | None:
    if name not in file:
        return None
    group = file[name]
    errors = {cause: Errors(*group[cause][()].tolist()) for cause in CURES if cause in group}
    return ErrorEstimate(errors, float(group.attrs["until"]), bool(group.attrs["has_layer"]))
