import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import NonlinearConstraint, rosen, rosen_der, rosen_hess, rosen_hess_prod
from scipy.sparse.linalg import LinearOperator

import largeopt as lo
from examples import lorenz96
from tests.classics import CLASSICS

X = np.linspace(0.3, 1.7, 12)


def spoiled(values, index, factor):
    values = np.array(values)
    values[index] *= factor
    return values


@given(st.integers(0, 10**6), st.sampled_from([1e-30, 1, 1e30]), st.sampled_from([0, 1e4]))
def test_correct_derivatives_pass_at_any_scale(seed, factor, constant):
    units = 10 ** np.random.default_rng(seed).uniform(-9, 9, X.size)
    check = lo.check_derivatives(
        lambda x: factor * (rosen(x / units) + constant),
        X * units,
        lambda x: factor * rosen_der(x / units) / units,
        lambda x: factor * rosen_hess(x / units) / np.outer(units, units),
    )
    assert check
    assert len(check.findings) == 2


@pytest.mark.parametrize("name", CLASSICS)
def test_the_classics_pass(name):
    assert lo.check_derivatives(CLASSICS[name].fun_and_grad, CLASSICS[name].x0, jac=True)


@pytest.mark.parametrize(
    ("factor", "words"),
    [(-1, "has the wrong sign"), (2, "is 2 times"), (0, "is missing"), (1.01, "is 1.01 times")],
)
@pytest.mark.parametrize(("index", "place"), [(7, "entry 7"), (slice(None), "all of it")])
def test_a_wrong_gradient_is_named(factor, words, index, place):
    check = lo.check_derivatives(rosen, X, lambda x: spoiled(rosen_der(x), index, factor))
    assert not check
    assert f"gradient is wrong: {place} {words}" in check.message


def test_one_entry_in_a_million():
    x = np.linspace(1, 2, 10**6)
    calls = []

    def fun(x):
        calls.append(None)
        return np.sum(np.sin(x) ** 2)

    assert lo.check_derivatives(fun, x, lambda x: np.sin(2 * x))
    assert len(calls) <= 25
    (finding,) = lo.check_derivatives(
        fun, x, lambda x: spoiled(np.sin(2 * x), 123_456, -1)
    ).findings
    assert finding.column == 123_456
    assert len(calls) <= 160


def test_a_wrong_hessian_jacobian_or_transpose_is_named():
    hessp = lambda x, p: spoiled(rosen_hess_prod(x, p), 4, 3)  # noqa: E731
    assert (
        "Hessian product is wrong: row 4"
        in lo.check_derivatives(rosen, X, rosen_der, hessp=hessp).message
    )
    jac = lambda x: sp.csr_array(spoiled(rosen_hess(x), (5, 6), -1))  # noqa: E731
    assert (
        "Jacobian is wrong: row 5, column 6 has the wrong sign"
        in lo.check_derivatives(rosen_der, X, jac).message
    )
    h = rosen_hess(X)
    operator = LinearOperator(h.shape, h.dot, spoiled(h, 2, 2).dot)
    assert (
        "rmatvec is wrong: entry 2 is 2 times"
        in lo.check_derivatives(rosen_der, X, operator).message
    )


def test_a_model_and_its_planted_errors():
    model, x = lorenz96.model, 8 * np.sin(np.arange(1.0, 301))
    assert lo.check_derivatives(model, x, steps=3)

    def late(t, x, a):
        return spoiled(model.adjoint(t, x, a), 17, 1.001 if t == 2 else 1)

    for tangent in model.tangent, None:
        check = lo.check_derivatives(lo.Model(model.step, tangent, late), x, steps=3)
        assert "adjoint at step 2 is wrong: entry 17" in check.message
    check = lo.check_derivatives(lo.Model(model.step, model.adjoint, model.adjoint), x)
    assert [finding.verdict for finding in check.findings] == ["wrong", "correct"]


@pytest.mark.parametrize(
    "rounded", [np.float32, lambda f: round(f, 4), lambda f: (1e12 + f) - 1e12]
)
def test_a_rounded_function_is_not_blamed_on_the_gradient(rounded):
    assert (
        lo.check_derivatives(lambda x: rounded(rosen(x)), X, rosen_der).findings[0].verdict
        != "wrong"
    )


def test_a_large_term_hides_no_small_one():
    w, a = np.array([1e8, 1, 1]), np.array([[1.0, 2], [3, 4]])
    assert (
        "entry 1 is missing"
        in lo.check_derivatives(
            lambda x: w @ x**2, [1, 2, 3], lambda x: 2 * w * x * [1, 0, 1]
        ).message
    )
    assert (
        "column 1 has the wrong sign" in lo.check_derivatives(a.dot, [1e7, 1], a * [1, -1]).message
    )


def test_noise_is_not_blamed_on_the_gradient():
    for level, verdict in (1e-9, "correct"), (1e3, "unsure"):
        check = lo.check_derivatives(
            lambda x, a=level: rosen(x) + a * np.sin(1e15 * x.sum()), X, rosen_der
        )
        assert check.findings[0].verdict == verdict


class TestJax:
    @pytest.fixture
    def jnp(self):
        return pytest.importorskip("jax.numpy", reason="JAX is not installed")

    @pytest.mark.parametrize(
        "given", [{}, {"hess": "jax"}, {"method": "trust-exact"}, {"hess_sparsity": rosen_hess(X)}]
    )
    def test_an_objective(self, jnp, given):
        result = lo.minimize(
            lambda x, w: jnp.sum(w * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2),
            X,
            100.0,
            jac="jax",
            **given,
        )
        assert_allclose(result.x, 1, atol=1e-6)
        assert_allclose(result.jac, rosen_der(result.x), atol=1e-12)
        assert (result.nhev > 0) == bool(given)
        assert jnp.ones(1).dtype == np.float32

    @pytest.mark.parametrize(("n", "is_sparse"), [(5, False), (600, False), (600, True)])
    def test_residuals(self, jnp, n, is_sparse):
        pattern = sp.eye_array(n) + sp.eye_array(n, k=-1) if is_sparse else None
        result = lo.least_squares(
            lambda x: jnp.exp(x) + jnp.append(0, x[:-1]) / 2 - 2,
            np.zeros(n),
            "jax",
            jac_sparsity=pattern,
        )
        assert result.cost < 1e-20
        assert_allclose(result.jac @ np.ones(n), np.exp(result.x) + (np.arange(n) > 0) / 2)

    @pytest.mark.parametrize("n", [3, 600])
    def test_constraints(self, jnp, n):
        sphere = NonlinearConstraint(lambda x: x @ x, n, n, jac="jax")
        result = lo.minimize(jnp.sum, np.linspace(-1, 0, n), jac="jax", constraints=sphere)
        assert_allclose(result.x, -1, atol=1e-6)
        assert result.nhev > 0

    def test_a_model(self, jnp):
        model = lo.Model(lambda t, x, p: x + p * jnp.sin(jnp.roll(x, 1) + t))
        assert lo.check_derivatives(model, X, parameters=X / 9, steps=2)

    def test_numpy_code_gets_a_clear_error(self, jnp):
        with pytest.raises(TypeError, match="JAX cannot trace fun"):
            lo.minimize(lambda x: np.sin(x).sum(), X, jac="jax")
