"""The problems of the race against TAO, and what Newton's method needs to win it."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
from numpy.testing import assert_allclose

import largeopt as lo
from benchmarks.tao.minpack2 import PROBLEMS, built


def solved(problem, **given):
    bounds = problem.bounds and lo.Bounds(*problem.bounds)
    return lo.minimize(
        problem.fun_and_grad, problem.x0, jac=True, hess=problem.hess, bounds=bounds, **given
    )


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_derivatives_agree_and_the_strips_make_up_the_whole(name):
    whole, strips = built(name, 400), [built(name, 400, rank, 3) for rank in range(3)]
    offset, d = np.random.default_rng(0).normal(size=(2, 400))
    (f, g), hessian = whole.fun_and_grad(x := whole.x0 + offset / 100), whole.hess(x)
    ahead, behind = (whole.fun_and_grad(x + t * d) for t in (1e-7, -1e-7))
    assert (ahead[0] - behind[0]) / 2e-7 == pytest.approx(g @ d, 1e-5)
    assert_allclose((ahead[1] - behind[1]) / 2e-7, hessian @ d, atol=1e-6)
    shares, gradients = zip(*(strip.fun_and_grad(x) for strip in strips), strict=True)
    assert sum(shares) == pytest.approx(f)
    assert_allclose(np.concatenate(gradients), g)
    assert_allclose(sp.vstack([strip.hess(x) for strip in strips]) @ d, hessian @ d)


@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.slow
def test_the_minimum_is_scipys(name):
    result = solved(problem := built(name, 2500))
    peer = scipy.optimize.minimize(
        problem.fun_and_grad,
        problem.x0,
        jac=True,
        method="L-BFGS-B",
        bounds=problem.bounds and lo.Bounds(*problem.bounds),
        options={"ftol": 0, "gtol": 1e-9, "maxiter": 10**5, "maxfun": 10**5},
    )
    assert result.success
    assert result.fun == pytest.approx(peer.fun, 1e-8)


@pytest.mark.parametrize("name", ["torsion", "journal_bearing", "minimal_surface"])
def test_the_steps_are_few_on_a_fine_mesh(name):
    result = solved(built(name, 90_000))
    assert result.success
    assert result.nit <= 10


def test_minima_that_a_symmetry_joins_are_confirmed_by_the_hessian():
    result = solved(built("ginzburg_landau", 10_000), precond="cholesky")
    assert result.success
    assert result.nit <= 35
    assert result.nfev <= 100
