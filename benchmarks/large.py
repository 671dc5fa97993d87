"""Time and memory of each stage on large meshes, on 2 ranks. `make bench-large` runs it."""

import dolfinx_bspde as bspde
from benchmarks.harness import Row, peak_megabytes, timed
from tests import reference
from tests.helpers.launch import on_ranks


def measure(comm, domain, h, n, options):
    stages = []

    def record(name, seconds):
        stages.append(f"{name} {seconds:.1f} s ({max(comm.allgather(peak_megabytes())):.0f} MB)")

    seconds, mesh = timed(lambda: getattr(bspde.domains, domain)(comm, h=h))
    record("mesh", seconds)
    eigensolve, basis = timed(lambda: bspde.eigenbasis(mesh, n, petsc_options=options))
    record("eigenbasis", eigensolve)
    seconds, solution = timed(lambda: bspde.solve(reference.mixing(), basis, scheme="exponential"))
    record("solve", seconds)
    stages.append("of which " + ", ".join(f"{k} {v:.1f}" for k, v in solution.timings.items()))
    return basis.V.dofmap.index_map.size_global, seconds / eigensolve, "; ".join(stages)


def rows():
    cases = [
        ("disk", 0.0053, 64, {}),
        ("ball", 0.06, 20, {}),
        ("ball", 0.06, 20, {"eps_type": "lobpcg"}),
    ]
    for domain, h, n, options in cases:
        unknowns, ratio, stages = on_ranks(2, measure, domain, h, n, options)[0]
        method = options.get("eps_type", "MUMPS")
        yield Row(
            f"solve over eigenbasis: {domain}, {unknowns} unknowns, n = {n}, {method}",
            ratio,
            stages,
        )
