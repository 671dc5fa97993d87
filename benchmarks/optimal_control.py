"""The regulator's time on 1 and 2 ranks."""

from dolfinx_bspde import control
from tests.helpers.launch import on_ranks
from tests.reference import Regulator

from .harness import Row, disc_basis, timed


def measure(comm):
    basis = disc_basis(17, 0.1, comm)
    problem = Regulator(basis).problem
    return timed(lambda: control.optimize(problem, basis, samples=2048, paths=8192))[0]


def rows():
    one, two = (on_ranks(ranks, measure)[0] for ranks in (1, 2))
    detail = f"{one:.1f} against {two:.1f} s; 17 modes, 256 steps, 2048 samples, 8192 paths"
    yield Row("regulator, speed-up on 2 ranks", one / two, detail, at_least=1.7)
