"""The eigensolve, the reduced rule and the kernel, each against a yardstick of its own."""

from dataclasses import replace

import numpy as np
from scipy.sparse import csr_matrix
from scipy.sparse.linalg import eigsh

import dolfinx_bspde as bspde
from benchmarks.harness import COMM, Row, disc_basis, timed
from dolfinx_bspde.backward.quadrature.kernel import project
from tests import reference
from tests.helpers.tables import tabulate


def rows():
    yield from rule_rows()
    yield from kernel_rows()
    yield eigensolver_row(bspde.domains.disk(COMM, h=0.02), 64, repeats=3)
    yield eigensolver_row(bspde.domains.ball(COMM, h=0.093), 32, repeats=1)


def rule_rows():
    disc, ball = bspde.domains.disk(COMM, h=0.05), bspde.domains.ball(COMM, h=0.15)
    for mesh, n in [(disc, 59), (disc, 121), (ball, 50)]:
        bases = [bspde.eigenbasis(mesh, n) for _ in range(2)]
        solutions = [
            bspde.solve(reference.mixing(), b, steps=8, quadrature="reduced") for b in bases
        ]
        rule = min(solution.timings["rule"] for solution in solutions)
        eigensolve = min(basis.timings["eigensolve"] for basis in bases)
        detail = f"{rule:.2f} s for {solutions[0].quadrature_points} points, {eigensolve:.2f} s"
        what = f"reduced rule over eigensolve, n = {n} in {mesh.topology.dim}-D"
        yield Row(what, rule / eigensolve, detail, at_most=3)


def kernel_rows():
    n, random = 128, np.random.default_rng(0)
    matrix = random.random((2500, 2500))
    peak = 2 * 2500**3 / timed(lambda: matrix @ matrix, 4)[0]
    problem = bspde.Problem(1.0, lambda: 0.0, lambda q, r: q * r)._data
    full = tabulate(disc_basis(n)).full
    full = replace(full, modes=full.modes[:, :n].copy())
    for rule, samples in [(full[:725], 4096), (full, 256)]:
        q, r = random.random((samples, 1, n)), random.random((samples, 1, 1, n))
        call = problem.call(problem.driver, 0.0, np.zeros((samples, 1)), q=q, r=r)
        seconds, _ = timed(lambda rule=rule, call=call: project(rule, call), 20)
        rate = 6 * n * len(rule) * samples / seconds
        detail = f"{rate / 1e9:.1f} of {peak / 1e9:.1f} Gflop/s"
        yield Row(f"kernel over DGEMM, n = 128, {len(rule)} points", rate / peak, detail, 0.7)


def eigensolver_row(mesh, n, repeats):
    seconds, basis = timed(lambda: bspde.eigenbasis(mesh, n), repeats + 1)
    stiffness, mass = (
        csr_matrix(matrix.getValuesCSR()[::-1]).tocsc()
        for matrix in (basis._data.matrices.stiffness, basis._data.matrices.mass)
    )
    theirs, (values, _) = timed(lambda: eigsh(stiffness, n, mass, sigma=0), repeats)
    assert np.allclose(np.sort(values), basis.eigenvalues[:n], rtol=1e-8)
    what = f"speed-up over eigsh, {n} modes of {mass.shape[0]} unknowns in {mesh.topology.dim}-D"
    return Row(what, theirs / seconds, f"{theirs:.1f} s against {seconds:.1f} s with assembly", 2)
