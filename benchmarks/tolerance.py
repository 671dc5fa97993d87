"""Whether `tol` is truly met, and at what cost over the best settings that a search finds."""

import bisect
from functools import cache, partial

import numpy as np

import dolfinx_bspde as bspde
from benchmarks.harness import Row, disc_basis, timed
from tests import reference

SEEDS = 10
STEPS = sorted({round(2 ** (k / 3)) for k in range(3, 40)})
modes = cache(disc_basis)


@cache
def mixing():
    """Mixing, with a much finer solution that matches its table in place of the exact one."""
    problem = reference.mixing()
    options = {"steps": 256, "samples": 64, "quadrature_tolerance": 1e-4}
    fine = bspde.solve(
        problem, bspde.eigenbasis(modes(121).V.mesh, 250), scheme="exponential", **options
    )
    for field, table in [(fine.q, reference.MIXING_Q), (fine.r, reference.MIXING_R)]:
        assert abs(reference.point_values(field(0.0), reference.MIXING_POINTS) - table).max() < 5e-5
    return reference.Reference(
        problem, lambda t, w, x: fine.q(t, w).x.array, lambda t, w, x: fine.r(t, w).x.array
    )


def error(solution, case):
    return max(
        reference.relative_errors(solution, case, every=max(1, solution.settings.steps // 8))
    )


def best_settings(case, solve, tol, order):
    """The least time over some regressions and rules, each with the fewest steps that do."""
    results = []
    for degree, samples, rule in [(7, 16, tol), (8, 20, tol), (10, 26, tol / 3)]:
        options = {
            "regression": bspde.Polynomials(degree),
            "samples": samples,
            "quadrature": "reduced",  # with few steps, "auto" takes the slower full rule
            "quadrature_tolerance": rule,
        }
        ladder = [
            steps for steps in STEPS if steps <= (8 if order == 1 else 2) * tol ** (-1 / order)
        ]
        k = bisect.bisect(
            ladder, False, key=lambda n, o=options: error(solve(steps=n, **o), case) < tol
        )
        if k < len(ladder):
            seconds, _ = timed(partial(solve, steps=ladder[k], **options), 2)
            results.append((seconds, f"{ladder[k]} steps, degree {degree}, {samples} samples"))
    return min(results)


def row(name, scheme, tol):
    case = reference.wave() if name == "wave" else mixing()
    solve = partial(bspde.solve, case.problem, modes(121), scheme=scheme)
    runs = [timed(partial(solve, tol=tol, seed=seed)) for seed in range(SEEDS)]
    errors = np.array([error(solution, case) for _, solution in runs])
    seconds = np.mean([seconds for seconds, _ in runs])
    best, settings = best_settings(case, solve, tol, 1 if scheme == "euler" else 2)
    detail = (
        f"met for {np.sum(errors <= tol)} of {SEEDS} seeds, worst {errors.max():.1e};"
        f" {seconds:.2f} s against {best:.2f} s ({settings})"
    )
    ratio = seconds / best if errors.max() <= tol else np.inf
    return Row(f"{name}, {scheme}, tol = {tol:g}: time over the best", ratio, detail, at_most=5)


def rows():
    for name in ("wave", "mixing"):
        for tol in (1e-2, 1e-3):
            yield row(name, "exponential", tol)
