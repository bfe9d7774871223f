"""`minimize` without `jac`, where one step size cannot suit every entry."""

import numpy as np
import pytest
from scipy.special import expit

import largeopt as lo

each_seed = pytest.mark.parametrize("seed", range(6))


@each_seed
@pytest.mark.parametrize("method", [None, "bfgs", "lbfgs"])
def test_an_entry_in_large_units_is_not_left_behind(method, seed):
    rng, scales = np.random.default_rng(seed), np.array([1e4, 1e-5])
    plain, y = rng.normal(size=(50, 2)), rng.normal(size=50)
    y += plain.sum(axis=1)
    result = lo.minimize(lambda w: np.square(plain @ (w * scales) - y).sum(), [0, 0], method=method)
    if result.success or method is None:
        assert result.x * scales == pytest.approx(np.linalg.lstsq(plain, y)[0], rel=1e-4)


@each_seed
def test_logistic_regression_on_incomes_and_ages(seed):
    rng = np.random.default_rng(seed)
    data = np.c_[np.ones(200), rng.normal(5e4, 2e4, 200), rng.normal(40, 10, 200)]
    y = rng.random(200) < expit(data @ [-3, 4e-5, 0.03])
    result = lo.minimize(lambda w: np.logaddexp(0, data @ w).sum() - y @ data @ w, np.zeros(3))
    assert result.success
    assert (expit(data @ result.x) - y) @ data / data.sum(axis=0) == pytest.approx(0, abs=1e-7)


@each_seed
def test_a_flat_minimum_above_zero(seed):
    centre = np.random.default_rng(seed).normal(size=2)
    result = lo.minimize(lambda x: ((x - centre) ** 4).sum() + 1, [0, 0])
    assert result.success
    assert result.x == pytest.approx(centre, abs=1e-3)


def test_a_large_constant_costs_few_digits():
    assert lo.minimize(lambda x: 1e8 + (x - 1) @ (x - 1), np.zeros(3)).x == pytest.approx(1, 1e-5)


@pytest.mark.parametrize("c", 0.3 + 0.013 * np.arange(20))
def test_single_precision_is_not_mistaken_for_a_minimum(c):
    result = lo.minimize(lambda x: float(np.float32((x - c) @ (x - c) + 1)), np.zeros(3))
    assert result.x == pytest.approx(c, abs=1e-3)


@pytest.mark.parametrize("powers", [(2,), (2, 3), (2, 5, 6)])
def test_a_start_at_the_minimum_stays_there(powers):
    result = lo.minimize(lambda x: sum(x[0] ** p for p in powers), [0.0])
    assert (result.success, result.x[0]) == (True, 0)
    assert result.nfev < 20
