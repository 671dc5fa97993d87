"""The regulator's time against an earlier release and on 2 ranks, and white noise's memory."""

from benchmarks.harness import Row, disc_basis, measured_in, peak_megabytes, released, timed
from dolfinx_bspde import control
from tests.helpers.launch import ROOT, on_ranks
from tests.reference import Regulator, plants

FIRST_ORDER = "a5a188c"  # a release whose control is constant over each step


def regulator(comm):
    basis = disc_basis(17, 0.1, comm)
    problem = Regulator(basis).problem
    return timed(lambda: control.optimize(problem, basis, samples=2048, paths=16384))[0]


def white_noise(comm, n):
    basis = plants.Rod(comm, n, 20.0).basis
    seconds, optimum = timed(lambda: control.optimize(plants.white_regulator(), basis))
    return seconds, peak_megabytes(), optimum.cost / plants.WHITE_REGULATOR[n] - 1


def rows():
    with released(FIRST_ORDER) as folder:
        old, new = (measured_in(each, "benchmarks.regulator") for each in (folder, ROOT))
    detail = " against ".join(f"{seconds:.1f} s ({what})" for seconds, what in (old, new))
    yield Row(f"regulator to 1%, {FIRST_ORDER} over now", old[0] / new[0], detail, at_least=8)

    one, two = (on_ranks(ranks, regulator)[0] for ranks in (1, 2))
    detail = f"{one:.1f} against {two:.1f} s; 17 modes, 2048 samples, 16384 paths"
    yield Row("regulator, speed-up on 2 ranks", one / two, detail, at_least=1.7)

    for n in plants.WHITE_REGULATOR:
        seconds, megabytes, error = on_ranks(1, white_noise, n)[0]
        detail = f"{seconds:.1f} s; the cost is {error:.2%} off"
        yield Row(
            f"white regulator, {n} modes, peak over 1 GB", megabytes / 1024, detail, at_most=1
        )
