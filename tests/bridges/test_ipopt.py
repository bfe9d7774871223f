"""Hock and Schittkowski's problem 71, in the forms that cyipopt takes."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import largeopt as lo
import largeopt.ipopt as cyipopt
from tests.constrained.test_constrained import hs71

ANSWER, VALUE = [1, 4.7429996, 3.8211500, 1.3794083], 17.0140173
SIDES = {"lb": [1] * 4, "ub": [5] * 4, "cl": [25, 40], "cu": [2e19, 40]}
START = [1, 5, 5, 1]


class Gradients:
    def objective(self, x):
        return hs71(2)["fun"](x)

    def gradient(self, x):
        return hs71(2)["jac"](x)

    def constraints(self, x):
        return hs71(2)["constraints"].fun(x)

    def jacobian(self, x):
        return hs71(2)["constraints"].jac(x).ravel()


class Hessians(Gradients):
    def hessian(self, x, lagrange, obj_factor):
        whole = obj_factor * hs71(2)["hess"](x) + hs71(2)["constraints"].hess(x, lagrange)
        return whole[np.tril_indices(4)]


class Structured(Hessians):
    """Each entry of the Jacobian comes in two halves, backwards."""

    def jacobianstructure(self):
        return np.tile(np.indices((2, 4)).reshape(2, -1)[:, ::-1], 2)

    def jacobian(self, x):
        return np.tile(super().jacobian(x)[::-1] / 2, 2)

    def hessianstructure(self):
        return np.tril_indices(4)


@pytest.mark.parametrize("model", [Gradients, Hessians, Structured])
def test_a_problem_has_ipopts_multipliers(model):
    problem = cyipopt.Problem(n=4, m=2, problem_obj=model(), **SIDES)
    problem.add_option("mu_strategy", "adaptive")
    problem.add_option(b"tol", 1e-7)
    x, info = problem.solve(START)
    assert (info["status"], info["obj_val"]) == (0, pytest.approx(VALUE))
    assert_allclose(x, ANSWER, atol=1e-6)
    assert_allclose(info["mult_g"], [-0.5522937, 0.1614686], atol=1e-6)
    assert_allclose(info["mult_x_L"] - info["mult_x_U"], [1.0878712, 0, 0, 0], atol=1e-6)
    _, again = problem.solve(x, info["mult_g"], info["mult_x_L"], info["mult_x_U"])
    assert again["result"].nit <= 1


def test_a_subclass_that_stops_itself():
    class Impatient(Hessians, cyipopt.Problem):
        def intermediate(self, alg_mod, iter_count, obj_value, inf_pr, inf_du, *others):
            assert len(others) == 6
            return None if iter_count < 2 else False

    _, info = Impatient(4, 2, **SIDES).solve(START)
    assert (info["status"], info["result"].nit) == (5, 2)


def test_options():
    problem = cyipopt.Problem(4, 2, Hessians(), **SIDES)
    problem.add_option("max_iter", 1)
    problem.add_option("linear_solver", "ma57")
    with pytest.warns(lo.OptimizeWarning, match="no meaning here: linear_solver"):
        assert problem.solve(START)[1]["status"] == -1


def test_a_negative_scale_maximises():
    problem = cyipopt.Problem(4, 0, Gradients(), SIDES["lb"], SIDES["ub"])
    problem.set_problem_scaling(-1.0)
    assert problem.solve(START)[1]["obj_val"] == 380


def test_minimize_ipopt():
    result = cyipopt.minimize_ipopt(
        lambda x, weight: weight * hs71(0)["fun"](x),
        START,
        kwargs={"weight": 2},
        bounds=[(1, 5)] * 3 + [(1, 1e20)],
        constraints=[
            {"type": "ineq", "fun": lambda x, least: x.prod() - least, "kwargs": {"least": 25}},
            {"type": "eq", "fun": lambda x, r: (x @ x - r, 2 * x), "jac": True, "args": (40,)},
        ],
        options={"disp": 0, "maxiter": 100},
    )
    assert (result.success, result.status, result.fun) == (True, 0, pytest.approx(2 * VALUE))
    assert_allclose(result.info["mult_g"], [-1.1045873, 0.3229371], atol=1e-5)


def test_the_present_iterate():
    seen = []

    class Curious(Hessians, cyipopt.Problem):
        def intermediate(self, *numbers):
            seen.append((self.get_current_iterate(), self.get_current_violations()))

    problem = Curious(4, 2, **SIDES)
    _, info = problem.solve(START)
    for key, values in seen[-1][0].items():
        assert_allclose(values, info[key], atol=1e-6)
    assert max(abs(values).max() for values in seen[-1][1].values()) < 1e-6
    assert seen[0][1]["g_violation"].max() > 0.01
    assert problem.get_current_iterate() is None


def test_a_gradient_of_a_row_from_jax():
    jnp = pytest.importorskip("jax.numpy")
    row = {"type": "eq", "fun": lambda x: x.sum() - 2, "jac": lambda x: jnp.ones(2)}
    assert cyipopt.minimize_ipopt(lambda x: x @ x, [3, 0], constraints=row).fun == pytest.approx(2)
