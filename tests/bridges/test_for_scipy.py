import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize
from scipy.optimize import rosen, rosen_der, rosen_hess

import largeopt as lo
from tests.long_runs.calls import BLOCKS, BOUNDS, NAMES, X0, valley


@pytest.mark.parametrize("name", NAMES)
def test_through_scipy_a_method_runs_as_it_does_here(name):
    given = {
        "jac": True,
        "bounds": BOUNDS,
        "tol": 1e-6,
        "options": BLOCKS if "block" in name else {},
    }
    theirs = optimize.minimize(valley, X0, method=lo.scipy_method(name), **given)
    ours = lo.minimize(valley, X0, method=name, **given)
    assert theirs.success
    assert theirs.nfev == ours.nfev
    assert_array_equal(theirs.x, ours.x)


def test_every_argument_gets_through():
    seen = []
    result = optimize.minimize(
        lambda x, k: k * rosen(x),
        [-1.2, 1],
        (2,),
        lo.scipy_method(precond="cholesky"),
        lambda x, k: k * rosen_der(x),
        lambda x, k: k * rosen_hess(x),
        callback=lambda intermediate_result: seen.append(intermediate_result.fun),
        options={"maxiter": 3},
    )
    assert (result.method, result.precond, len(seen)) == ("newton-cg", "cholesky", 3)
    line = {"type": "eq", "fun": lambda x: x.sum() - 1}
    result = optimize.minimize(lambda x: x @ x, [3, 0], method=lo.scipy_method(), constraints=line)
    assert_allclose(result.x, 0.5, atol=1e-7)
    with pytest.raises(TypeError, match="pass bounds to SciPy"):
        lo.scipy_method(bounds=BOUNDS)


def test_basinhopping_finds_the_lowest_of_many_minima():
    def rastrigin(x):
        return x @ x + np.sum(1 - np.cos(2 * np.pi * x)), 2 * x + 2 * np.pi * np.sin(2 * np.pi * x)

    local = {"method": lo.scipy_method("lbfgs"), "jac": True}
    found = optimize.basinhopping(
        rastrigin, [2.0, -2], 60, stepsize=1, minimizer_kwargs=local, rng=0
    )
    assert_allclose(found.x, 0, atol=1e-7)
    assert found.lowest_optimization_result.outcome == "converged"
