import math

import numpy as np
import pytest
import scipy.optimize

import largeopt as lo
from largeopt.api.scalar import METHODS

each_method = pytest.mark.parametrize("method", [name for name in METHODS if name != "bounded"])
by_values = pytest.mark.parametrize("method", ["brent", "golden"])


def lopsided(x):
    return math.expm1(min(x - 2, 700)) - (x - 2)


@each_method
@pytest.mark.parametrize("bracket", [None, (-30, -29), (9, 5), (0, 1, 7), (7, 1, 0)])
def test_any_bracket_will_do(method, bracket):
    seen = []
    result = lo.minimize_scalar(lambda x: seen.append(x) or lopsided(x), bracket, method=method)
    assert (result.outcome, result.method) == ("converged", method)
    assert result.x == pytest.approx(2, abs=1e-6)
    assert (np.ndim(result.x), result.fun) == (0, lopsided(result.x))
    assert result.nfev == len(seen) == len(set(seen))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("bounds", "x"), [((0, 5), 2), ((3, 9), 3), ((None, 1), 1), ((0, None), 2), ((4, 4), 4)]
)
def test_bounds(method, bounds, x):
    def inside(t):
        assert (bounds[0] or -np.inf) <= t <= (bounds[1] or np.inf)
        return lopsided(t)

    result = lo.minimize_scalar(inside, bounds=bounds, method=method)
    assert result.success
    assert result.x == pytest.approx(x, abs=1e-6 if x == 2 else 0)


@each_method
def test_a_false_bracket_is_no_bound(method):
    assert lo.minimize_scalar(lambda x: (x - 10) ** 2, (0, 1, 2), method=method).x == pytest.approx(
        10
    )


@by_values
def test_wide_bounds_and_a_failure_at_the_first_guess(method):
    assert lo.minimize_scalar(
        lambda x: (x - 1) ** 2, bounds=(0, 1e20), method=method
    ).x == pytest.approx(1)
    result = lo.minimize_scalar(
        lambda x: (x - 0.8) ** 2 if x > 0.5 else np.inf, bounds=(0, 1), method=method
    )
    assert result.x == pytest.approx(0.8)


def test_a_golden_section_leaves_0_618():
    widths = lo.minimize_scalar(lopsided, bounds=(0, 5), method="golden").history.optimality
    assert widths[1:] / widths[:-1] == pytest.approx((5**0.5 - 1) / 2, rel=1e-6)


@pytest.mark.parametrize(("method", "order"), [("secant", 1.618), ("newton", 2)])
def test_the_order(method, order):
    result = lo.minimize_scalar(
        lambda x: math.expm1(x) - x,
        (0, 1.4),
        method=method,
        jac=math.expm1,
        hess=math.exp,
        options={"return_all": True, "gtol": 1e-14},
    )
    assert lo.convergence_order(result.allvecs).q_order == pytest.approx(order, abs=0.03)


@pytest.mark.parametrize(
    "fun",
    [
        lopsided,
        math.cos,
        lambda x: (x - 2) * (x + 1) ** 2,
        lambda x: abs(x - 0.3),
        lambda x: (x - 3) ** 4,
        lambda x: x * x,
    ],
)
def test_brent_costs_about_what_scipys_does(fun):
    result, peer = lo.minimize_scalar(fun), scipy.optimize.minimize_scalar(fun)
    assert result.success
    assert result.x == pytest.approx(peer.x, abs=1e-6)
    assert result.nfev <= 2 * peer.nfev


@by_values
@pytest.mark.parametrize("unit", [1e-15, 1e15])
def test_units(method, unit):
    result = lo.minimize_scalar(
        lambda x, u: u * lopsided(x / u), (0, unit), args=unit, method=method
    )
    assert result.x == pytest.approx(2 * unit, rel=1e-7, abs=0)


@by_values
@pytest.mark.parametrize(
    ("fun", "outcome"),
    [
        (lambda x: -x, "unbounded"),
        (lambda x: -1 / (x - 0.3) ** 2 if x != 0.3 else np.nan, "unbounded"),
        (lambda x: 5.0, "stalled"),
        (lambda x: x if x > 0.1 else np.nan, "evaluation_failed"),
        (lambda x: 9 * x - math.log(x) if x > 0 else np.nan, "converged"),
    ],
)
def test_outcomes(method, fun, outcome):
    assert lo.minimize_scalar(fun, method=method).outcome == outcome


@each_method
def test_limits(method):
    cut_short = lo.minimize_scalar(lopsided, (7, 8), method=method, options={"maxiter": 1})
    assert cut_short.outcome == "iteration_limit"
    assert lo.minimize_scalar(lopsided, method=method, options={"maxfun": 3}).nfev == 3


@pytest.mark.parametrize(
    ("bad", "cause"),
    [
        ({"bracket": (0, 2, 1)}, "in order"),
        ({"bracket": (1,)}, "two or three"),
        ({"bounds": (2, 1)}, "crossed"),
        ({"method": "Bounded"}, "needs bounds"),
        ({"method": "gold"}, "golden"),
    ],
)
def test_bad_input(bad, cause):
    with pytest.raises(ValueError, match=cause):
        lo.minimize_scalar(lopsided, **bad)
