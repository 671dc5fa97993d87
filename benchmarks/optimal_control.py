"""The regulator's time against an earlier release and on 2 ranks, and white noise's memory."""

import json
from pathlib import Path

from dolfinx_bspde import control
from tests.helpers.launch import ROOT, on_ranks, run
from tests.reference import Regulator, plants

from .harness import Row, disc_basis, peak_megabytes, released, timed

FIRST_ORDER = "a5a188c"  # a release whose control is constant over each step


def regulator(comm):
    basis = disc_basis(17, 0.1, comm)
    problem = Regulator(basis).problem
    return timed(lambda: control.optimize(problem, basis, samples=2048, paths=16384))[0]


def white_noise(comm, n):
    basis = plants.Rod(comm, n, 20.0).basis
    seconds, optimum = timed(lambda: control.optimize(plants.white_regulator(), basis))
    return seconds, peak_megabytes(), optimum.cost / plants.WHITE_REGULATOR[n] - 1


def time_to_one_percent(folder):
    source, *result = json.loads(run(1, "-m", "benchmarks.regulator", cwd=folder).splitlines()[-1])
    assert Path(source).is_relative_to(folder), f"{source} was measured, not {folder}"
    return result


def rows():
    with released(FIRST_ORDER) as folder:
        old, new = time_to_one_percent(folder), time_to_one_percent(ROOT)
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
