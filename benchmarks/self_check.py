"""What the self-check costs, and what `tol` costs over the defaults on random scalar problems."""

from functools import partial
from itertools import count, islice

import numpy as np

import dolfinx_bspde as bspde
from benchmarks.harness import Row, disc_basis, timed
from tests import reference
from tests.reference.hard import constant_mode
from tests.reference.random_problems import RandomProblem

FIRST_SEED, PROBLEMS = 2000, 30


def check_share(solution):
    return solution.timings["self-check"] / sum(solution.timings.values())


def to_tolerance(problem):
    try:
        return bspde.solve(problem, constant_mode(), tol=1e-3)
    except bspde.ToleranceError:
        return None


def rows():
    for scheme in ("euler", "exponential"):
        solution = bspde.solve(reference.wave().problem, disc_basis(59), scheme=scheme)
        detail = f"{solution.timings['self-check']:.2f} of {sum(solution.timings.values()):.2f} s"
        yield Row(
            f"wave, {scheme}: the self-check's share", check_share(solution), detail, None, 0.2
        )

    cases = (RandomProblem(seed) for seed in count(FIRST_SEED))
    scalars = (case for case in cases if case.model.dim == 1 and not case.diffusion)
    problems = [case.problem for case in islice(scalars, PROBLEMS)]
    solve = partial(bspde.solve, basis=constant_mode(), scheme="exponential")
    for problem in problems[:4]:  # so that no timing pays for an import
        solve(problem).estimate_error()
    plain, defaults = zip(*(timed(partial(solve, p)) for p in problems), strict=True)
    exact, results = zip(*(timed(partial(to_tolerance, p)) for p in problems), strict=True)
    shares = [check_share(solution) for solution in defaults]
    what = f"{PROBLEMS} scalar problems"
    yield Row(
        f"{what}: the self-check's median share",
        np.median(shares),
        f"at most {max(shares):.2f}",
        None,
        0.2,
    )
    ratios, met = np.divide(exact, plain), PROBLEMS - results.count(None)
    detail = f"{np.median(exact):.1f} s against {np.median(plain):.2f} s; {met} met"
    yield Row(f"{what}: tol = 1e-3 over the defaults, median", np.median(ratios), detail, None, 5)
    detail = f"{exact[ratios.argmax()]:.1f} s against {plain[ratios.argmax()]:.2f} s"
    yield Row("the same, worst", ratios.max(), detail, None, 25)
