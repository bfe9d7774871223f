"""What every method of `minimize` promises about bounds."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import Bounds, lsq_linear, rosen, rosen_der, rosen_hess

import largeopt as lo
from largeopt.problems import obstacle, torsion
from tests.api.test_contract import DERIVATIVES, START, Recorded
from tests.boxed import boxed_fit
from tests.classics import CLASSICS


@pytest.fixture(
    params=["lbfgs", "newton-cg", "cg", "newton", "bfgs", "steepest", "cyclic-coordinate"]
)
def minimize(request):
    return lambda *args, **kwargs: lo.minimize(*args, method=request.param, **kwargs)


@pytest.mark.parametrize("given", [*DERIVATIVES.values(), {"jac": "3-point"}])
def test_nothing_is_evaluated_outside_or_twice(minimize, given):
    lower, upper = np.array([-1.0, 0.9, 0.7, -np.inf]), np.array([0.8, 0.9, 0.7 + 1e-9, 0.4])
    fun, jac = Recorded(rosen), Recorded(rosen_der)
    given = given | ({"jac": jac} if callable(given.get("jac")) else {})
    result = minimize(fun, np.abs(START), bounds=Bounds(lower, upper), **given)
    assert result.success
    assert_allclose(result.x, [0.8, 0.9, 0.7, 0.4], atol=2e-9)
    points = np.frombuffer(b"".join(fun.points + jac.points)).reshape(-1, 4)
    assert ((lower <= points) & (points <= upper)).all()
    assert len(fun.points) == len(set(fun.points))


@pytest.mark.parametrize("hess", ["none", "dense", "sparse", "products"])
@given(seed=st.integers(0, 10**6))
def test_a_convex_quadratic_agrees_with_an_active_set_solver(hess, seed):
    a, b, lower, upper, x0 = boxed_fit(seed)
    h = a.T @ a
    known = {"dense": {"hess": h}, "sparse": {"hess": sp.csr_array(h)}, "none": {}}
    result = lo.minimize(
        lambda x: (np.sum((a @ x - b) ** 2) / 2, a.T @ (a @ x - b)),
        x0,
        jac=True,
        bounds=Bounds(lower, upper),
        **known.get(hess, {"hessp": lambda x, p: h @ p}),
    )
    assert result.success
    assert_allclose(result.x, lsq_linear(a, b, (lower, upper), "bvls", tol=1e-14).x, atol=1e-4)


def test_the_multipliers_are_the_rates_at_which_the_bounds_cost(minimize):
    def fun(x):
        return np.sum((x - [-2, 0.5, 4, 1]) ** 2), 2 * (x - [-2, 0.5, 4, 1])

    result = minimize(fun, [9, 9, -9, 0], jac=True, bounds=[(0, None), (0, 1), (None, 1), (3, 3)])
    assert_allclose(result.x, [0, 0.5, 1, 3])
    assert_allclose(result.bound_multipliers, [4, 0, -6, 4])
    assert result.optimality < 1e-8


def test_a_corner_that_was_tried_before(minimize):
    result = minimize(rosen, [0, 0], jac=rosen_der, bounds=[(0, 0.5), (0, 1)])
    assert result.success
    assert_allclose(result.x, [0.5, 0.25])


@pytest.mark.parametrize("form", [np.diag, sp.diags_array])
@pytest.mark.parametrize("power", [0.5, 1.5])
def test_derivatives_may_be_infinite_on_a_bound(minimize, form, power):
    def derivative(x, order):
        with np.errstate(all="ignore"):
            smooth = (x - [-3, 9]) ** (2 - order) / (2 if order == 0 else 1)
            return smooth + np.prod(power - np.arange(order)) * x ** (power - order)

    result = minimize(
        lambda x: derivative(x, 0).sum(),
        [1, 1],
        jac=lambda x: derivative(x, 1),
        hess=lambda x: form(derivative(x, 2)),
        bounds=(0, None),
    )
    assert result.success
    assert result.x[0] < 1e-11
    assert abs(derivative(result.x, 1)[1]) < 1e-5


def test_all_fixed(minimize):
    result = minimize(rosen, START, bounds=[(2, 2)] * 4)
    assert (result.outcome, result.nit) == ("converged", 0)


def test_a_plane_ends_in_a_corner_or_nowhere(minimize):
    def plane(x):
        return x[0] - 1e-3 * x[1], np.array([1, -1e-3])

    assert_array_equal(minimize(plane, [0, 0], jac=True, bounds=(-7, 1e4)).x, [-7, 1e4])
    assert minimize(plane, [0, 0], jac=True, bounds=(-7, None)).outcome == "unbounded"


def test_a_wrong_gradient_is_named(minimize):
    result = minimize(rosen, START, jac=lambda x: -rosen_der(x), hess=rosen_hess, bounds=(-2, 2))
    assert result.outcome == "bad_derivative"


@pytest.mark.parametrize(
    ("bounds", "cause"),
    [([(0, 1), (0, 1), (2, 1), (0, 1)], "index 2"), ([(0, 1)] * 3, "4 pairs")],
)
def test_bad_bounds(bounds, cause):
    with pytest.raises(ValueError, match=cause):
        lo.minimize(rosen, START, bounds=bounds)


@pytest.mark.parametrize("seed", range(6))
def test_lbfgs_does_not_creep_up_to_a_bound(seed):
    watson, rng = CLASSICS["watson-6"], np.random.default_rng(seed)
    bounds = Bounds(-2 * rng.random(6), 2 * rng.random(6))
    result = lo.minimize(watson.fun_and_grad, watson.x0, jac=True, bounds=bounds)
    assert result.success
    assert result.nfev < 200


@pytest.mark.parametrize("membrane", [obstacle, torsion])
@pytest.mark.parametrize("side", [30, 150])
def test_newton_steps_do_not_grow_with_the_mesh(membrane, side):
    p = membrane(side)
    result = lo.minimize(p.fun_and_grad, p.x0, jac=True, hess=p.hess, bounds=p.bounds)
    assert result.success
    assert result.nit <= 12
    projected = result.x - np.clip(result.x - p.grad(result.x), p.bounds.lb, p.bounds.ub)
    assert np.abs(projected).max() < 1e-6 * result.history.optimality[0]
    assert 0.05 < np.mean(result.bound_multipliers != 0) < 0.5


@pytest.mark.parametrize("kind", [None, "jacobi", "amg", "cholesky", "user", "metric"])
def test_every_preconditioner_keeps_to_the_free_variables(minimize, kind):
    p = obstacle(8)
    call, h = {"jac": True, "hess": p.hess, "bounds": p.bounds}, p.hess(p.x0)
    own = {"user": {"precond": np.linalg.inv(h.toarray())}, "metric": {"metric": h}}
    result = minimize(p.fun_and_grad, p.x0, **call, **own.get(kind, {"precond": kind}))
    assert result.success
    assert_allclose(result.x, lo.minimize(p.fun_and_grad, p.x0, **call).x, atol=1e-5)


@pytest.mark.parametrize("shape", [(2, 2), (2, 3), (3, 2)], ids=str)
def test_a_field_takes_fields_as_its_lower_and_upper_bounds(shape):
    limit = np.arange(1.0, 7)[: np.prod(shape)].reshape(shape)
    for bounds in (None, limit), (-limit, limit):
        result = lo.minimize(lambda x: -x.sum(), np.zeros(shape), bounds=bounds)
        assert (result.x == limit).all()
