"""How the time and memory of the wave problem grow. Each run has processes of its own."""

from mpi4py import MPI

import dolfinx_bspde as bspde
from benchmarks.harness import Row, disc_basis, peak_megabytes, sweep_seconds, timed
from tests import reference
from tests.helpers.launch import on_ranks


def measure(comm, h, steps, samples, repeats, alone):
    basis, problem = disc_basis(59, h, MPI.COMM_SELF if alone else comm), reference.wave().problem
    runs = [
        timed(lambda: bspde.solve(problem, basis, steps=steps, samples=samples))
        for _ in range(repeats)
    ]
    seconds, solution = min(runs, key=lambda run: run[0])
    return {"solve": seconds, "sweep": sweep_seconds(solution), "memory": peak_megabytes()}


def run(ranks=1, h=0.05, steps=64, samples=256, repeats=2, alone=False):
    results = on_ranks(ranks, measure, h, steps, samples, repeats, alone)
    return max(results, key=lambda result: result["sweep"])


def compare(what, first, second, key, **target):
    unit = "MB" if key == "memory" else "s"
    detail = f"{first[key]:.4g} against {second[key]:.4g} {unit}"
    return Row(what, first[key] / second[key], detail, **target)


def rows():
    base, fine = run(), run(h=0.0156)
    yield compare("sweep at 10x the cells", fine, base, "sweep", at_most=1.5)
    yield compare("the same with tables, terminal value and rule", fine, base, "solve")
    for name, larger in [
        ("samples", run(samples=2560, repeats=1)),
        ("steps", run(steps=640, repeats=1)),
    ]:
        yield compare(f"time at 10x the {name}", larger, base, "solve", at_most=11)
        yield compare(f"peak memory at 10x the {name}", larger, base, "memory", at_most=1.5)
    one, two = (run(ranks, samples=4096) for ranks in (1, 2))
    yield compare("sweep, speed-up on 2 ranks", one, two, "sweep", at_least=1.85)
    apart = run(2, samples=2048, alone=True)
    yield compare("the machine's limit: two separate halves at once", one, apart, "sweep")
