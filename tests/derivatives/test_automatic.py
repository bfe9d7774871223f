import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.optimize import NonlinearConstraint

import largeopt as lo


@pytest.fixture(params=["jax", "torch"])
def library(request):
    module = {"jax": "jax.numpy", "torch": "torch"}[request.param]
    return request.param, pytest.importorskip(module, reason=f"{request.param} is not installed")


def membrane(u):
    """Held along its first row. Its minimum is quadratic in the row's number."""
    stretch = ((u[1:] - u[:-1]) ** 2).sum() + ((u[:, 1:] - u[:, :-1]) ** 2).sum()
    return (stretch + (u[0] ** 2).sum()) / 2 - u.sum()


def test_a_slow_sparse_energy_turns_to_newton(library):
    result = lo.minimize(membrane, np.zeros((80, 60)), jac=library[0])
    assert (result.outcome, result.method) == ("converged", "newton-cg")
    assert_allclose(result.x[:, 7], np.cumsum(np.arange(80, 0, -1)), rtol=1e-7)
    assert result.nit < 25
    assert result.hess_inv.shape == (4800, 4800)


def test_a_quick_or_a_dense_energy_stays_with_lbfgs(library):
    name, xp = library
    quick = lo.minimize(lambda x: xp.sum(xp.cosh(x - 1)), np.linspace(0, 2, 2000), jac=name)
    assert (quick.method, quick.nhev) == ("lbfgs", 0)
    dense = lo.minimize(lambda u: membrane(u) + u.mean() ** 2, np.zeros((40, 30)), jac=name)
    assert (dense.outcome, dense.method, dense.nhev) == ("converged", "lbfgs", 1)


def test_a_checkpoint_of_plain_lbfgs_is_carried_on(library, tmp_path):
    given = {"x0": np.zeros((40, 30)), "jac": library[0], "checkpoint": tmp_path / "run"}
    lo.minimize(membrane, method="lbfgs", options={"maxiter": 3}, **given)
    assert lo.minimize(membrane, options={"maxiter": 20}, **given).method == "newton-cg"
    assert_allclose(lo.minimize(membrane, **given).x[-1], 40 * 41 / 2, rtol=1e-7)


@pytest.mark.parametrize(("n", "is_sparse"), [(5, False), (600, False), (600, True)])
def test_residuals_and_roots(library, n, is_sparse):
    name, xp = library

    def residuals(x):
        return xp.exp(x) + xp.roll(x, 1) / 2 - 1.5 - 0.5 * np.log(1.5)

    pattern = sp.csr_array(np.eye(n) + np.roll(np.eye(n), -1, axis=1)) if is_sparse else None
    fit = lo.least_squares(residuals, np.zeros(n), name, jac_sparsity=pattern)
    assert_allclose(fit.x, np.log(1.5))
    assert_allclose(fit.jac @ np.arange(n), 1.5 * np.arange(n) + np.roll(np.arange(n), 1) / 2)
    assert_allclose(lo.root(residuals, np.zeros(n), jac=name).x, np.log(1.5))


def test_constraints_observations_and_diagnosis(library):
    name, xp = library
    sphere = NonlinearConstraint(lambda x: x @ x, 3, 3, jac=name)
    assert_allclose(lo.minimize(xp.sum, [-1, -0.5, 0], jac=name, constraints=sphere).x, -1, 1e-6)
    assert lo.classify_point(lambda x: x[0] * x[1], [0, 0], jac=name).kind == "saddle"
    still = lo.Model(lambda t, x: x, lambda t, x, dx: dx, lambda t, x, a: a)
    seen = lo.Observation(1, [2.0, 3.0], xp.exp, 1e-12, jac=name)
    assert_allclose(lo.fourdvar(still, np.zeros(2), 1.0, [seen]).x, np.log([2, 3]), rtol=1e-5)


class TestOnlyInReverse:
    TIMES = np.linspace(0, 3, 20)

    @pytest.mark.parametrize("method", ["fit", "lbfgs", "newton-cg"])
    @pytest.mark.slow
    def test_an_ode(self, method):
        odeint = pytest.importorskip("jax.experimental.ode", reason="JAX is not installed").odeint

        def misfit(p):
            path = odeint(lambda y, t, rate: -rate * y, p[0], self.TIMES, p[1])
            return path - 2 * np.exp(-0.7 * self.TIMES)

        if method == "fit":
            result = lo.least_squares(misfit, [1.0, 1.0], "jax")
        else:
            result = lo.minimize(lambda p: (misfit(p) ** 2).sum(), [1.0, 1.0], (), method, "jax")
        assert_allclose(result.x, [2, 0.7], rtol=1e-5)

    @staticmethod
    def exp_by_numpy(name, seen):
        def exp(x):
            seen.append(np.min(x))
            return np.exp(x)

        if name == "jax":
            import jax

            def call(function, *arrays):
                return jax.pure_callback(function, arrays[0], *arrays)

            rule = jax.custom_vjp(lambda x: call(exp, x))
            rule.defvjp(lambda x: (call(exp, x),) * 2, lambda y, w: (call(np.multiply, y, w),))
            return rule
        import torch

        class Exp(torch.autograd.Function):
            @staticmethod
            def forward(context, x):
                context.y = exp(x.detach().numpy())
                return torch.tensor(context.y)

            @staticmethod
            def backward(context, w):
                return torch.tensor(context.y * w.detach().numpy())

        return Exp.apply

    @pytest.mark.parametrize("n", [3, 600])
    def test_a_rule_that_calls_other_code(self, library, n, request):
        name, seen = library[0], []
        if name == "jax":  # Its callbacks run on a thread of its own, with the global setting.
            import jax

            jax.config.update("jax_enable_x64", True)
            request.addfinalizer(lambda: jax.config.update("jax_enable_x64", False))
        exp = self.exp_by_numpy(name, seen)
        fit = lo.least_squares(lambda x: exp(x) - 2, np.zeros(n), name, (0, 1))
        assert_allclose(fit.x, np.log(2), rtol=1e-6)
        result = lo.minimize(
            lambda x: (exp(x) - 2 * x).sum(), np.zeros(n), (), "newton-cg", name, bounds=(0, 1)
        )
        assert_allclose(result.x, np.log(2), rtol=1e-6)
        assert result.nit < 10
        assert min(seen) >= 0


def test_torch_is_left_as_it_was_and_numpy_code_gets_a_clear_error():
    torch = pytest.importorskip("torch", reason="torch is not installed")
    with torch.no_grad():
        result = lo.minimize(lambda x: ((x - torch.tensor(0.1)) ** 2).sum(), [0.0], jac="torch")
    assert result.x[0] == pytest.approx(0.1, rel=1e-12)
    assert torch.get_default_dtype() == torch.float32
    with pytest.raises(TypeError, match="PyTorch cannot trace fun"):
        lo.minimize(lambda x: np.sin(x).sum(), [1.0], jac="torch")


def test_a_jax_function_without_jac_is_noticed():
    import jax.numpy as jnp

    with pytest.warns(lo.OptimizeWarning, match='Pass jac="jax"'):
        lo.minimize(lambda x: jnp.sum(x**2), [1.0], options={"maxiter": 1})
