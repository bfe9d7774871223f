import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.optimize import rosen, rosen_der, rosen_hess

import largeopt as lo
from largeopt.problems.grids import laplacian

each_newton = pytest.mark.parametrize("method", ["newton-cg", "trust-ncg"])


@each_newton
@pytest.mark.parametrize(("side", "dim"), [(40, 2), (300, 2), (30, 3)])
def test_counts_do_not_grow_with_the_mesh(method, side, dim):
    problem = lo.problems.reaction_diffusion(side, dim=dim)
    result = lo.minimize(
        problem.fun_and_grad, problem.x0, jac=True, hess=problem.hess, method=method
    )
    assert result.success
    assert result.nit <= 8
    assert result.ncg <= 70


@each_newton
def test_converges_superlinearly(method):
    problem = lo.problems.minimal_surface(30)
    result = lo.minimize(
        problem.fun_and_grad, problem.x0, jac=True, hess=problem.hess, method=method, tol=1e-13
    )
    gradients = result.history.optimality
    assert (gradients[1:] / gradients[:-1]).min() < 1e-3


@each_newton
def test_a_condition_number_of_ten_to_the_ten(method):
    n = 100_000
    matrix, load = (n + 1) * laplacian(n, 1), np.full(n, 1 / (n + 1))
    result = lo.minimize(
        lambda u: (u @ (matrix @ u) / 2 - load @ u, matrix @ u - load),
        np.zeros(n),
        jac=True,
        hess=matrix,
        method=method,
    )
    t = np.arange(1, n + 1) / (n + 1)
    assert result.success
    assert result.nit <= 10
    assert_allclose(result.x, t * (1 - t) / 2, atol=1e-7)


@each_newton
def test_a_hessian_that_always_fails(method):
    result = lo.minimize(
        rosen, [-1.2, 1], jac=rosen_der, hess=lambda x: np.full((2, 2), np.nan), method=method
    )
    assert result.outcome == "evaluation_failed"
    assert "Hessian" in result.message


@pytest.mark.parametrize("given", ["hess", "hessp", "nothing"])
@pytest.mark.parametrize("n", [2, 2000])
@pytest.mark.parametrize("wells", [1, None], ids=["saddle", "maximum"])
@pytest.mark.parametrize("start", [0.0, 1.0], ids=["on it", "on its stable manifold"])
def test_the_trust_region_leaves_a_stationary_point(given, n, wells, start):
    curvatures = np.linspace(1, 50, n)
    curvatures[:wells] = -1
    derivatives = {
        "hess": {"hess": lambda x: sp.diags_array(curvatures + 3 * x * x)},
        "hessp": {"hessp": lambda x, p: (curvatures + 3 * x * x) * p},
        "nothing": {},
    }
    result = lo.minimize(
        lambda x: (np.sum(curvatures * x**2 / 2 + x**4 / 4), curvatures * x + x**3),
        start * (curvatures > 0),
        jac=True,
        method="trust-ncg",
        **derivatives[given],
    )
    assert result.success
    assert_allclose(np.abs(result.x), curvatures < 0, atol=1e-6)


def test_the_trust_region_stays_on_a_ring_of_minima():
    result = lo.minimize(
        lambda x: ((x @ x - 1) ** 2, 4 * (x @ x - 1) * x), np.zeros(3), jac=True, method="trust-ncg"
    )
    assert result.success
    assert result.nit < 20
    assert result.x @ result.x == pytest.approx(1)


def test_the_radius_is_measured_in_the_metric():
    weights = np.array([100.0, 1.0])
    result = lo.minimize(
        rosen,
        [-1.2, 1],
        jac=rosen_der,
        hess=rosen_hess,
        method="trust-ncg",
        metric=np.diag(weights),
        options={"max_trust_radius": 0.2, "return_all": True},
    )
    assert result.success
    assert np.sqrt(np.diff(result.allvecs, axis=0) ** 2 @ weights).max() == pytest.approx(0.2)
