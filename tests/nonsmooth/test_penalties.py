"""Against Clarabel through CVXPY, and against solutions that are known."""

import warnings

import cvxpy as cp
import numpy as np
import pylops
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import OptimizeWarning
from scipy.special import expit

import largeopt as lo
from largeopt.nonsmooth import inner
from tests.lsq.test_least_squares import opaque


def fit(a, b, penalty, x0=None, **given):
    x0 = np.zeros(a.shape[1]) if x0 is None else x0
    return lo.least_squares(lambda x: a @ x.ravel() - b, x0, a, penalty=penalty, **given)


def by_clarabel(cost, x, *constraints):
    problem = cp.Problem(cp.Minimize(cost), constraints)
    with warnings.catch_warnings(action="ignore"):  # It cannot always reach these.
        problem.solve("CLARABEL", tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
    return problem.value, x.value


def differences(shape):
    """One matrix for each axis."""
    cells = np.eye(np.prod(shape)).reshape(*shape, -1)
    padded = (np.diff(cells, axis=k, append=cells.take([-1], k)) for k in range(len(shape)))
    return [sp.csr_array(each.reshape(cells.shape[-1], -1)) for each in padded]


def variation(x, shape):
    return cp.sum(cp.norm(cp.vstack([d @ x for d in differences(shape)]), axis=0))


def design(m, n, seed=0):
    rng = np.random.default_rng(seed)
    a = rng.normal(size=(m, n)) + rng.normal(size=(m, 1))
    return a, a[:, :5] @ rng.normal(size=5) + 0.1 * rng.normal(size=m)


@pytest.fixture(params=["accelerated", "semismooth"])
def each_inner(request, monkeypatch):
    if request.param == "semismooth":
        monkeypatch.setattr(inner, "_is_quick", lambda *_: False)


@pytest.mark.usefixtures("each_inner")
class TestAgainstClarabel:
    @pytest.mark.parametrize("form", [np.asarray, sp.csr_array, sp.csc_array, opaque])
    @pytest.mark.parametrize("lower", [-np.inf, -0.1])
    def test_lasso(self, form, lower):
        (a, b), x = design(40, 300), cp.Variable(300)
        cost, peer = by_clarabel(
            cp.sum_squares(a @ x - b) / 2 + cp.norm1(x), x, x >= max(lower, -9)
        )
        result = fit(form(a), b, lo.L1(1.0), bounds=(lower, np.inf))
        assert (result.success, result.status) == (True, 1)
        assert result.cost == pytest.approx(cost, rel=1e-8)
        assert result.cost == pytest.approx(result.fun @ result.fun / 2 + result.penalty)
        assert_allclose(result.x, peer, atol=1e-6)
        assert_array_equal(result.x == 0, np.abs(peer) < 1e-7)

    @pytest.mark.parametrize("shape", [(60,), (9, 8), (4, 1, 3, 5)])
    @pytest.mark.parametrize("bounded", [False, True])
    def test_total_variation(self, shape, bounded):
        (a, b), x = design(30, n := np.prod(shape)), cp.Variable(n)
        cost = cp.sum_squares(a @ x - b) / 2 + 0.5 * variation(x, shape)
        cost, peer = by_clarabel(cost, x, *[x >= 0, x <= 0.2] * bounded)
        bounds = (0, 0.2) if bounded else None
        result = fit(a, b, lo.TotalVariation(shape, 0.5), np.zeros(shape), bounds=bounds)
        assert result.success
        assert result.cost == pytest.approx(cost, rel=1e-8)
        assert_allclose(result.x, peer.reshape(shape), atol=1e-4)

    @pytest.mark.parametrize("form", [sp.csr_array, opaque])
    def test_a_trend_filter(self, form):
        n, x = 300, cp.Variable(300)
        b = np.abs(np.linspace(-1, 2, n)) + 0.1 * np.random.default_rng(0).normal(size=n)
        second = np.diff(np.eye(n), 2, axis=0)
        cost, peer = by_clarabel(cp.sum_squares(x - b) / 2 + 20 * cp.norm1(second @ x), x)
        result = fit(sp.eye_array(n), b, lo.L1(20, form(second)))
        assert result.success
        assert result.cost == pytest.approx(cost, rel=1e-7)
        assert_allclose(result.x, peer, atol=1e-5)

    @pytest.mark.parametrize("derivatives", ["none", "gradient", "hess", "hessp"])
    def test_logistic_regression_with_a_free_intercept(self, derivatives):
        (a, b), x, weights = design(60, 12), cp.Variable(12), np.append(0, np.full(11, 2.0))
        a = np.sign(b)[:, None] * np.column_stack([np.ones(60), a[:, 1:]])
        cost, peer = by_clarabel(cp.sum(cp.logistic(-a @ x)) + weights @ cp.abs(x), x)

        def hess(x):
            return a.T * (expit(a @ x) * expit(-a @ x)) @ a

        own = {"jac": lambda x: -expit(-a @ x) @ a} if derivatives != "none" else {}
        own |= {"hess": {"hess": hess}, "hessp": {"hessp": lambda x, p: hess(x) @ p}}.get(
            derivatives, {}
        )
        result = lo.minimize(
            lambda x: np.logaddexp(0, -a @ x).sum(), np.ones(12), penalty=lo.L1(weights), **own
        )
        assert result.success
        assert result.fun == result.history.fun[-1] == pytest.approx(cost, rel=1e-8)
        assert_allclose(result.x, peer, atol=1e-4)

    @pytest.mark.parametrize("kind", ["plain", "operator", "variation"])
    def test_complex_unknowns(self, kind):
        rng, x = np.random.default_rng(0), cp.Variable(20, complex=True)
        a, k = rng.normal(size=(2, 14, 20)) + 1j * rng.normal(size=(2, 14, 20))
        b, parts = a[:, :3].sum(axis=1) * 1j, (cp.real(x), cp.imag(x))
        stacked = cp.vstack([d @ part for d in differences((4, 5)) for part in parts])
        penalty, term = {
            "plain": (lo.L1(2), cp.norm1(x)),
            "operator": (lo.L1(2, pylops.MatrixMult(k, dtype=complex)), cp.norm1(k @ x)),
            "variation": (lo.TotalVariation((4, 5), 2), cp.sum(cp.norm(stacked, axis=0))),
        }[kind]
        cost, peer = by_clarabel(cp.sum_squares(a @ x - b) / 2 + 2 * term, x)
        result = fit(a, b, penalty, np.zeros(20, complex))
        assert result.success
        assert result.cost == pytest.approx(cost, rel=1e-7)
        assert_allclose(result.x, peer, atol=1e-3)


@settings(max_examples=15)
@given(st.integers(0, 99), st.integers(-12, 12), st.booleans())
def test_units_do_not_matter(seed, power, is_opaque):
    (a, b), rng = design(20, 30, seed), np.random.default_rng(seed)
    units, size = 10.0 ** rng.uniform(-6, 6, 30), 10.0**power
    matrix = size * a / units
    scaled = fit(opaque(matrix) if is_opaque else matrix, size * b, lo.L1(size**2 / units))
    assert scaled.success
    assert_allclose(scaled.x / units, fit(a, b, lo.L1(1)).x, atol=1e-6)


def test_a_step_in_a_long_signal_keeps_its_edge():
    """Each side moves in by the weight over its length."""
    signal = np.repeat([0.0, 1.0], [400, 1600])
    result = fit(sp.eye_array(2000), signal, lo.TotalVariation(2000, 100))
    assert result.success
    assert_allclose(result.x, np.repeat([100 / 400, 1 - 100 / 1600], [400, 1600]), atol=1e-5)


@pytest.mark.parametrize("weight", [0, 1e-14, 1e9])
def test_extreme_weights(weight):
    a, b = design(30, 9)
    sparse, flat = fit(a, b, lo.L1(weight)), fit(a, b, lo.TotalVariation((3, 3), weight))
    assert (sparse.success, flat.success) == (True, True)
    plain, constant = np.linalg.lstsq(a, b)[0], np.linalg.lstsq(a.sum(1, keepdims=True), b)[0]
    assert_allclose(sparse.x, plain * (weight < 1), atol=1e-7)
    assert_allclose(flat.x, plain if weight < 1 else np.full(9, constant), atol=1e-6)


def test_a_function_that_is_not_convex():
    result = lo.minimize(lo.rosen, np.full(6, -1.2), jac=lo.rosen_der, penalty=lo.L1(0.5))
    assert result.success
    assert_allclose(result.jac, -0.5 * np.sign(result.x), atol=1e-7)


def test_a_nonlinear_fit_with_outliers_stays_within_its_bounds():
    p = lo.problems.deblurring(16, smoothing=0)

    def residuals(u):
        assert u.min() >= 0
        return p.residuals(u) + 5.0 * (np.arange(u.size) % 50 == 0)

    given = {"bounds": (0, np.inf), "loss": "soft_l1", "f_scale": 0.01}
    result = lo.least_squares(
        residuals, p.x0, p.jac, penalty=lo.TotalVariation((16, 16), 3e-4), **given
    )
    assert result.success
    assert np.linalg.norm(result.x - p.truth) < 0.35 * np.linalg.norm(p.truth)
    assert (result.bound_multipliers >= 0).all()


@pytest.mark.parametrize("has_hessian", [False, True])
def test_counts_keep_away_from_the_pole_of_their_logarithm(has_hessian):
    counts, x = np.random.default_rng(0).poisson(np.repeat([0.3, 5.0], 72)), cp.Variable(144)
    cost = cp.sum(x) - counts @ cp.log(x) + variation(x, (12, 12)) / 2
    result = lo.minimize(
        lambda x: (np.sum(x - counts * np.log(x)), 1 - counts / x),
        np.ones(144),
        jac=True,
        hess=(lambda x: sp.diags_array(counts / x**2)) if has_hessian else None,
        bounds=(1e-9, None),
        penalty=lo.TotalVariation((12, 12), 0.5),
    )
    assert (result.success, result.nit < 30) == (True, True)
    assert result.fun == pytest.approx(by_clarabel(cost, x, x >= 1e-9)[0], rel=1e-7)


def test_failures_are_named():
    def slope(weight, **given):
        return lo.minimize(np.sum, np.ones(3), jac=np.ones_like, penalty=lo.L1(weight), **given)

    assert (slope(2).success, slope(2).fun, slope(0.5).outcome) == (True, 0, "unbounded")
    assert_array_equal(slope(0.5, bounds=[(-4, 4)] * 3).x, -4)
    wrong = lo.minimize(lambda x: x @ x, np.ones(3), jac=lambda x: 2 * x - 3, penalty=lo.L1(0.5))
    assert wrong.outcome == "bad_derivative"


class TestDiscrepancy:
    @pytest.mark.parametrize("weight", [None, 1e-5, 1e5])
    @pytest.mark.parametrize("kind", [lo.L1, lambda w: lo.TotalVariation((5, 6), w)])
    def test_the_residuals_match_the_noise(self, kind, weight):
        a, b = design(50, 30)
        result = fit(a, b, kind(weight), noise=0.1 * 50**0.5)
        assert (result.success, result.status) == (True, 5)
        assert np.linalg.norm(result.fun) == pytest.approx(0.1 * 50**0.5, rel=2e-4)
        assert_allclose(result.x, fit(a, b, kind(result.weight)).x, atol=1e-6)

    @pytest.mark.parametrize("share", [0.8, 0.98])
    def test_noise_that_is_most_of_the_picture(self, share):
        b = np.random.default_rng(0).normal(size=400) + (np.arange(400) % 20 > 9)
        noise = share * np.linalg.norm(b - b.mean())
        result = fit(sp.eye_array(400), b, lo.TotalVariation((20, 20)), noise=noise)
        assert (result.success, result.nit < 100) == (True, True)
        assert np.linalg.norm(result.fun) == pytest.approx(noise, rel=2e-4)

    @pytest.mark.parametrize("share", [0.95, 2])
    def test_bounds_that_keep_the_penalty_from_zero(self, share):
        a, b = design(50, 30)
        most = np.linalg.norm(a @ np.full(30, 0.01) - b)
        result = fit(a, b, lo.L1(), bounds=(0.01, None), noise=share * most)
        assert result.success
        assert np.linalg.norm(result.fun) == pytest.approx(min(share, 1) * most, rel=2e-4)

    def test_noise_that_is_out_of_reach(self):
        a, b = design(50, 30)
        loud, quiet = (fit(a, b, lo.L1(), noise=noise) for noise in (1e3, 1e-3))
        assert (loud.success, loud.x.any(), "below the noise" in loud.message) == (
            True,
            False,
            True,
        )
        assert (quiet.outcome, "levels off" in quiet.message) == ("stalled", True)


@pytest.mark.parametrize("given", [{}, {"noise": 0.7}])
@pytest.mark.parametrize("form", [np.asarray, opaque])
def test_a_run_carries_on_from_a_checkpoint(given, form, tmp_path):
    a, b = design(50, 30)
    call = form(a), b, lo.TotalVariation(30, 0.5)
    whole = fit(*call, **given)
    for done in 1, 2, 4, 1000:
        part = fit(*call, **given, checkpoint=tmp_path / "run", options={"maxiter": done})
    assert (part.success, part.nit) == (True, whole.nit)
    assert_allclose(part.x, whole.x, atol=1e-12)
    with pytest.raises(lo.CheckpointError):
        fit(a, b, None, checkpoint=tmp_path / "run")


def test_a_saved_run_is_judged_by_the_present_weight(tmp_path):
    a, b = design(50, 30)
    fit(a, b, lo.L1(1), checkpoint=tmp_path / "run")
    assert_allclose(
        fit(a, b, lo.L1(3), checkpoint=tmp_path / "run").x, fit(a, b, lo.L1(3)).x, atol=1e-7
    )


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: lo.L1(-1), "negative"),
        (lambda: lo.TotalVariation(0.1, (2, 2)), "shape must be"),
        (lambda: fit(np.eye(4), 1, lo.TotalVariation((2, 3), 1)), "4 entries"),
        (lambda: fit(np.eye(4), 1, lo.L1(1, np.eye(3))), "4 columns"),
        (lambda: fit(np.eye(4), 1, lo.L1()), "needs a weight"),
        (lambda: fit(np.eye(4), 1, "l1"), "must be one L1"),
        (lambda: fit(np.eye(4), 1, None, noise=1), "noise_level"),
        (lambda: fit(np.eye(4), 1, lo.L1(1), standard_errors=True), "standard_errors cannot"),
        (lambda: lo.minimize(np.sum, [1], method="bfgs", penalty=lo.L1(1)), "bfgs"),
    ],
)
def test_bad_input_is_named(call, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        call()


def test_an_idle_argument_is_warned_of():
    with pytest.warns(OptimizeWarning, match="x_scale has no effect"):
        assert fit(np.eye(2), 3, lo.L1(1), x_scale=2.0).x == pytest.approx(2)


def edge_seen_through_a_matrix():
    rng, truth = np.random.default_rng(2), np.zeros((6, 7))
    a, truth[2:5, 1:4] = rng.normal(size=(30, 42)), 1
    return a, a @ truth.ravel() + 0.05 * rng.normal(size=30)


@pytest.mark.parametrize("unit", [1e-6, 1e4, 1e9])
@pytest.mark.parametrize("kind", [lo.L1, lambda weight: lo.TotalVariation((6, 7), weight)])
def test_the_weight_does_not_depend_on_its_first_guess(unit, kind):
    a, b = edge_seen_through_a_matrix()
    result = fit(unit * a, unit * b, kind(1.0), noise=0.5 * unit)
    assert result.success
    assert result.weight / unit**2 == pytest.approx(fit(a, b, kind(None), noise=0.5).weight, 1e-3)


@pytest.mark.parametrize("unit", [1e-12, 1e9])
def test_unknowns_that_start_at_zero_need_no_hessian_in_any_units(unit):
    a, b = edge_seen_through_a_matrix()
    result = lo.minimize(
        lambda x: (np.sum((a @ x / unit - b) ** 2) / 2, a.T @ (a @ x / unit - b) / unit),
        np.zeros(42),
        jac=True,
        bounds=lo.Bounds(0, unit),
        penalty=lo.TotalVariation((6, 7), 0.7 / unit),
    )
    assert result.success
    assert result.fun == pytest.approx(
        fit(a, b, lo.TotalVariation((6, 7), 0.7), bounds=(0, 1)).cost
    )


def test_a_saved_run_is_judged_by_the_present_penalty(tmp_path):
    (a, b), penalty = design(40, 8), lo.TotalVariation(8, 1.0)
    fit(a, b, lo.L1(1.0), checkpoint=tmp_path / "run")
    assert_allclose(fit(a, b, penalty, checkpoint=tmp_path / "run").x, fit(a, b, penalty).x, 1e-6)


def test_a_jacobian_of_the_wrong_sign_is_named():
    a, b = design(40, 8)
    result = lo.least_squares(lambda x: a @ x - b, np.zeros(8), -a, penalty=lo.L1(1.0))
    assert result.outcome == "bad_derivative"


def test_swapped_sides_are_refused():
    with pytest.raises(ValueError, match=r"shape \(6, 4\), but x0 has \(4, 6\)"):
        fit(np.eye(24), np.ones(24), lo.TotalVariation((6, 4), 1.0), np.zeros((4, 6)))
