import subprocess
import sys

import numpy as np
import pytest

import dolfinx_bspde as bspde


def sine(x, w):
    return np.sin(x[0]) * np.cos(w)


@pytest.mark.parametrize(
    ("arguments", "kind", "words"),
    [
        ((0.0, sine), ValueError, "T must be positive"),
        ((np.nan, sine), ValueError, "T must be positive"),
        ((1.0, 3.0), TypeError, "must be a function"),
        ((1.0, lambda q: q), TypeError, "unknown argument 'q'"),
        ((1.0, sine, lambda z: z), TypeError, "unknown argument 'z'.*t, x, w, state, q, r"),
        ((1.0, sine, lambda *args: 0), TypeError, "must name"),
    ],
)
def test_a_bad_problem(arguments, kind, words):
    with pytest.raises(kind, match=words) as caught:
        bspde.Problem(*arguments)
    assert isinstance(caught.value, bspde.BSPDEError)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"steps": 0}, "at least 1"),
        ({"steps": 2.5}, "integer"),
        ({"steps": [0, 0.6, 0.4, 1]}, "sorted"),
        ({"steps": [0, 0.5]}, "from 0 to T"),
        ({"samples": 3}, "too few"),
        ({"samples": 9, "regression": bspde.Polynomials(8)}, "at least 14 samples"),
        ({"scheme": "rk4"}, "one of 'euler'"),
        ({"quadrature": "fast"}, "one of 'auto'"),
        ({"regression": 3}, "Polynomials"),
        ({"regression": bspde.Splines}, "parentheses"),
        ({"seed": -1}, "seed"),
    ],
)
def test_a_bad_option(sines, options, words):
    with pytest.raises(bspde.BSPDEError, match=words):
        bspde.solve(bspde.Problem(1.0, sine), sines, **options)


@pytest.mark.parametrize(
    ("terminal", "driver", "kind", "words"),
    [
        (lambda x: x, None, ValueError, "terminal returned shape"),
        (sine, lambda w: w[:, 0], ValueError, "driver returned shape"),
        (lambda w: w[0] ** 2, None, ValueError, "terminal must treat each sample"),
        (sine, lambda q: q - q.mean(axis=0), ValueError, "driver must treat each sample"),
        (sine, lambda q: None, TypeError, "real numbers"),
        (sine, lambda q: 1j * q, TypeError, "complex"),
        (lambda w: np.log(w), None, FloatingPointError, "terminal .* NaN .* t = 1"),
        (sine, lambda t, q: q + np.sqrt(t - 0.3), FloatingPointError, "driver .* t = 0.25"),
        (sine, lambda t, r: r / (t - 0.5), FloatingPointError, "driver .* t = 0.5"),
        (sine, lambda q: -200 * q, RuntimeError, "more steps"),
        (sine, lambda q: -np.exp(9 * q), RuntimeError, "did not converge"),
    ],
)
@pytest.mark.parametrize("quadrature", ["full", "reduced"])
def test_a_bad_callable(sines, terminal, driver, kind, words, quadrature):
    with pytest.raises(kind, match=words) as caught:
        bspde.solve(bspde.Problem(1.0, terminal, driver), sines, steps=4, quadrature=quadrature)
    assert isinstance(caught.value, bspde.BSPDEError)


def test_a_parameter_with_a_default_is_left_alone(sines):
    problem = bspde.Problem(1.0, lambda x, height=3.0: height * np.sin(x[0]))
    assert bspde.solve(problem, sines, steps=1).q(1.0).x.array.max() == pytest.approx(3, rel=1e-5)


def test_a_callable_cannot_change_the_points(sines):
    def terminal(x):
        x[0] += 1

    with pytest.raises(ValueError, match="read-only"):
        bspde.solve(bspde.Problem(1.0, terminal), sines)


@pytest.mark.parametrize(
    ("sabotage", "words"),
    [
        ("import sys; sys.modules['slepc4py'] = None", "cannot import"),
        ("import dolfinx; dolfinx.__version__ = '0.9.0'", "needs DOLFINx 0.11"),
        ("import dolfinx, petsc4py; petsc4py.PETSc.ScalarType = complex", "real scalars"),
    ],
)
def test_a_wrong_stack_is_explained_on_import(sabotage, words):
    program = f"from mpi4py import MPI; {sabotage}; import dolfinx_bspde"
    process = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert words in process.stderr
    assert "[wheel]" in process.stderr
