import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import largeopt as lo
from largeopt.problems import minimal_surface, reaction_diffusion, rosenbrock
from largeopt.problems.minimal_surface import scherk

GALLERY = [
    minimal_surface(1),
    minimal_surface(6),
    reaction_diffusion(1),
    reaction_diffusion(6),
    reaction_diffusion(4, dim=3),
    rosenbrock(6),
    rosenbrock(5, chained=True),
]


@pytest.mark.parametrize("problem", GALLERY, ids=lambda problem: problem.name)
def test_derivatives_match_differences(problem):
    shift, v = np.random.default_rng(0).normal(size=(2, problem.x0.size))
    x, h = problem.x0 + shift / 10, 1e-6
    (f1, g1), (f0, g0) = problem.fun_and_grad(x + h * v), problem.fun_and_grad(x - h * v)
    assert problem.grad(x) @ v == pytest.approx((f1 - f0) / (2 * h), rel=1e-6)
    assert_allclose(problem.hess(x) @ v, (g1 - g0) / (2 * h), rtol=1e-6, atol=1e-8)


def test_the_chain_is_scipys_rosenbrock():
    x = np.linspace(-1, 2, 7)
    assert rosenbrock(7, chained=True).fun(x) == pytest.approx(scipy.optimize.rosen(x))


def test_the_minimal_surface_tends_to_scherks_at_second_order():
    def error(side):
        problem = minimal_surface(side)
        result = lo.minimize(problem.fun_and_grad, problem.x0, jac=True, hess=problem.hess)
        return np.abs(result.x.reshape(problem.shape) - scherk(side)[1:-1, 1:-1]).max()

    assert error(31) / error(63) == pytest.approx(4, rel=0.1)


def test_bad_sizes():
    with pytest.raises(ValueError, match="n must be even"):
        rosenbrock(3)
    with pytest.raises(ValueError, match="side must be an integer"):
        minimal_surface(2.5)
