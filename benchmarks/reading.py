"""How the time and memory of `read_mesh` grow, up to a million cells."""

import resource
import tempfile

from mpi4py import MPI  # noqa: F401  (before DOLFINx)

import dolfinx

import dolfinx_bspde as bspde
from benchmarks.harness import Row, peak_megabytes, timed
from tests.helpers.launch import on_ranks
from tests.helpers.meshfiles import grid, write_grid


def write(comm, folder, cells):
    options = {"tag_name": "gmsh:physical", "file_format": "gmsh22", "binary": False}
    write_grid(f"{folder}/{cells}.msh", *grid(cells), **options)
    write_grid(f"{folder}/{cells}.vtu", *grid(cells))
    with dolfinx.io.XDMFFile(comm, f"{folder}/{cells}.xdmf", "w") as file:
        file.write_mesh(dolfinx.mesh.create_unit_square(comm, cells, cells))


def measure(comm, path):
    """The memory counts what the process and its reader add to an idle process."""
    idle = peak_megabytes()
    seconds, _ = timed(lambda: bspde.read_mesh(path, comm))
    reader = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1024
    return seconds, max(peak_megabytes(), reader) - idle


def rows():
    with tempfile.TemporaryDirectory() as folder:
        for cells in (354, 708):
            on_ranks(1, write, folder, cells)
        for suffix in ("msh", "vtu", "xdmf"):
            small, large = (on_ranks(1, measure, f"{folder}/{n}.{suffix}")[0] for n in (354, 708))
            for k, (what, unit) in enumerate([("time", "s"), ("memory", "MB")]):
                detail = f"{large[k]:.3g} against {small[k]:.3g} {unit}"
                what = f"reading .{suffix}: {what} at 1,000,000 cells over 250,000"
                yield Row(what, large[k] / small[k], detail, at_most=5)
