import numpy as np
import pytest
from numpy.testing import assert_allclose

import largeopt as lo

TARGET = np.arange(6.0).reshape(2, 3)
ZEROS = np.zeros((2, 3))


def misfit(x):
    assert x.shape == (2, 3)
    return x - TARGET


def cost(x):
    return np.sum(misfit(x) ** 2) / 2


@pytest.mark.parametrize(
    "given",
    [
        {},
        {"jac": misfit},
        {"fun": lambda x: (cost(x), misfit(x)), "jac": True},
        {"jac": lambda x: misfit(x).ravel(), "hess": lambda x: np.eye(6)},
        {"jac": misfit, "hess": lambda x: np.eye(6).reshape(2, 3, 2, 3)},
        {"jac": misfit, "hessp": lambda x, p: p + 0 * misfit(p)},
        {"jac": misfit, "precond": lambda x: np.eye(misfit(x).size)},
    ],
)
def test_minimize_shows_the_shape_everywhere(given):
    result = lo.minimize(
        **{"fun": cost} | given,
        x0=np.asfortranarray(ZEROS),
        callback=misfit,
        options={"return_all": True},
    )
    assert_allclose(result.x, TARGET, atol=1e-6)
    assert result.jac.shape == result.allvecs[0].shape == (2, 3)


@pytest.mark.parametrize(
    "bounds",
    [
        lo.Bounds(1, np.full((2, 1), 4)),
        (1, 4),
        [(1, 4)] * 6,
        np.broadcast_to([1, 4], (2, 3, 2)),
    ],
)
def test_bounds(bounds):
    result = lo.minimize(cost, ZEROS, jac=misfit, bounds=bounds)
    assert_allclose(result.x, TARGET.clip(1, 4), atol=1e-8)
    assert_allclose(result.bound_multipliers, misfit(result.x), atol=1e-8)


@pytest.mark.parametrize(
    "constraint",
    [
        {"type": "eq", "fun": lambda x: x.sum(axis=1)},
        [lo.NonlinearConstraint(lambda x: x.sum(axis=1, keepdims=True), ZEROS[:, :1], 0)],
        lo.LinearConstraint(np.kron(np.eye(2), np.ones(3)), 0, 0),
    ],
)
def test_constraints(constraint):
    result = lo.minimize(cost, ZEROS, jac=misfit, constraints=constraint)
    assert_allclose(result.x, [[-1, 0, 1]] * 2, atol=1e-6)


@pytest.mark.parametrize("shape", [(2, 1), (1, 2), (2, 2), (3, 2)])
def test_two_pairs_are_pairs(shape):
    result = lo.minimize(lambda x: -x.sum(), np.zeros(shape), bounds=[(None, 1), (2, 5)])
    assert (result.x.reshape(-1, 2) == [1, 5]).all()


def test_least_squares_and_root():
    fit = lo.least_squares(misfit, ZEROS, bounds=(ZEROS, 4), x_scale=1 + TARGET)
    assert_allclose(fit.x, TARGET.clip(0, 4), atol=1e-6)
    assert fit.grad.shape == fit.active_mask.shape == (2, 3)
    result = lo.root(misfit, ZEROS, callback=lambda x, f: misfit(x) + misfit(f))
    assert_allclose(result.x, TARGET, atol=1e-12)
    assert result.fun.shape == (2, 3)


def test_derivatives_are_checked_in_the_shape():
    assert lo.check_derivatives(cost, ZEROS + 7, misfit, hessp=lambda x, p: p + 0 * x)
    assert not lo.check_derivatives(cost, ZEROS + 7, lambda x: 2 * misfit(x))


def test_a_transposed_gradient_or_bound_is_refused():
    with pytest.raises(ValueError, match=r"got shape \(3, 2\)"):
        lo.minimize(cost, ZEROS, jac=lambda x: misfit(x).T)
    with pytest.raises(ValueError, match=r"shape \(2, 3\) of x0"):
        lo.minimize(cost, ZEROS, bounds=lo.Bounds(ZEROS.T, 9))
