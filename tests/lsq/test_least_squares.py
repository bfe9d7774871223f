import pickle

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import LinearOperator

import largeopt as lo
from largeopt.problems import bundle_adjustment, damped_wave, deblurring
from largeopt.problems.grids import laplacian
from tests.api.test_contract import Recorded
from tests.boxed import boxed_fit
from tests.classics import CLASSICS

WAVE = damped_wave()
BEST = scipy.optimize.least_squares(
    WAVE.residuals, WAVE.truth, WAVE.jac, ftol=1e-15, gtol=1e-15, xtol=1e-15
)


def opaque(matrix):
    return LinearOperator(matrix.shape, lambda v: matrix @ v, lambda v: matrix.T @ v, dtype=float)


FORMS = {"dense": np.asarray, "sparse": sp.csc_array, "operator": opaque}
JACOBIANS = {name: lambda x, form=form: form(WAVE.jac(x)) for name, form in FORMS.items()}
JACOBIANS |= {scheme: scheme for scheme in ("2-point", "3-point", "cs")}
each_form = pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
each_jacobian = pytest.mark.parametrize("jac", JACOBIANS.values(), ids=JACOBIANS)


@pytest.fixture(params=["lm", "gauss-newton"])
def fit(request):
    return lambda *args, **kwargs: lo.least_squares(*args, method=request.param, **kwargs)


@each_jacobian
def test_the_fields_are_scipys(fit, jac):
    fun = Recorded(WAVE.residuals)
    result = fit(fun, WAVE.x0, jac)
    assert (result.outcome, result.status) == ("converged", 1)
    assert set(BEST) <= set(result)
    assert_allclose(result.x, BEST.x, rtol=1e-7)
    assert_array_equal(result.fun, WAVE.residuals(result.x))
    assert result.cost == pytest.approx(BEST.cost)
    assert_allclose(result.jac @ np.eye(4), BEST.jac, atol=1e-6)
    assert result.optimality == np.abs(result.grad).max()
    assert len(fun.points) == len(set(fun.points))
    assert (result.nfev == len(fun.points)) == callable(jac)


@pytest.mark.parametrize("name", CLASSICS)
def test_reaches_a_published_minimum(name):
    def residuals(x):
        with np.errstate(all="ignore"):
            return CLASSICS[name].residuals(x)

    result = lo.least_squares(residuals, CLASSICS[name].x0)
    assert result.success
    assert result.nit < 400
    assert any(
        2 * result.cost == pytest.approx(f, rel=1e-5, abs=1e-18) for f in CLASSICS[name].minima
    )


@pytest.mark.parametrize("factor", [1e-12, 1e12])
@pytest.mark.parametrize("units", [(1, 1, 1, 1), (1e-9, 1e6, 1e-4, 1), (1e9, 1e-12, 1, 1e-5)])
def test_units_do_not_matter(fit, factor, units):
    x0 = (WAVE.x0 + 0.1) * units
    result = fit(lambda x: factor * WAVE.residuals(x / units), x0)
    assert result.success
    assert_allclose(result.x / units, BEST.x, rtol=1e-6)


@each_jacobian
def test_a_start_at_the_solution(fit, jac):
    x = BEST.x.copy()
    for _ in range(20):  # SciPy stops when the cost does, with half of the digits of x.
        x -= np.linalg.lstsq(WAVE.jac(x), WAVE.residuals(x))[0]
    result = fit(WAVE.residuals, x, jac)
    assert result.success
    assert_allclose(result.x, x, rtol=1e-7)
    # How long it follows the noise of differences depends on the processor's rounding.
    assert result.nit <= (20 if jac in ("2-point", "3-point") else 3)


@pytest.mark.parametrize("tiny", [1e-6, 1e-12, 1e-18])
def test_a_tiny_start_is_not_taken_for_a_tiny_unit(fit, tiny):
    result = fit(WAVE.residuals, [2.0, tiny, 1.9, tiny])
    assert result.success
    assert_allclose(result.x, BEST.x, rtol=1e-6)


def test_noisy_residuals_get_longer_differences(fit):
    result = fit(
        lambda x: WAVE.residuals(x) + 1e-8 * np.sin(1e13 * x.sum() + np.arange(200)), WAVE.x0
    )
    assert result.success
    assert_allclose(result.x, BEST.x, rtol=1e-4)


def test_a_narrow_peak_far_from_zero_is_differenced_well():
    t = 1e9 + np.linspace(-5, 5, 50)
    result = lo.least_squares(
        lambda x: x[0] * np.exp(-((t - x[1]) ** 2)) - np.exp(-((t - 1e9) ** 2)), [2, 1e9 + 0.5]
    )
    assert result.success
    assert_allclose(result.x - [0, 1e9], [1, 0], atol=1e-4)


def test_an_unknown_does_not_leap_onto_a_plateau():
    t = np.array([1, 2, 3, 5, 7, 10])
    result = lo.least_squares(
        lambda x: x[0] * -np.expm1(-np.abs(x[1]) * t) + 200 * np.expm1(-t / 2), [1, 1]
    )
    assert_allclose(np.abs(result.x), [200, 0.5])


@each_form
@pytest.mark.parametrize("shape", [(30, 8), (3, 8), (400, 200)])
def test_a_rank_deficient_or_wide_jacobian(fit, form, shape):
    rng = np.random.default_rng(0)
    rank = min(shape) // 2 + 2
    a, b = (
        rng.normal(size=(shape[0], rank)) @ rng.normal(size=(rank, shape[1])),
        rng.normal(size=shape[0]),
    )
    a[:, 0] = 0.0
    result = fit(lambda x: a @ x - b, np.zeros(shape[1]), form(a))
    least = np.linalg.lstsq(a, b)[0]
    assert result.success
    assert_allclose(a @ result.x, a @ least, atol=1e-5)
    assert np.linalg.norm(result.x) < 3 * np.linalg.norm(least)


def test_a_large_dense_jacobian_is_factored(fit):
    rng = np.random.default_rng(0)
    a = rng.normal(size=(400, 200)) * np.logspace(0, -5, 200) @ rng.normal(size=(200, 200))
    result = fit(lambda x: a @ (x - 1), np.zeros(200), a)
    assert (result.outcome, result.precond) == ("converged", "cholesky")
    assert_allclose(result.x, 1, atol=1e-6)


@pytest.mark.parametrize("dense_row", [False, True])
def test_a_smooth_residual_is_not_taken_for_a_solution(fit, dense_row):
    """At the start the gradient is 10⁻⁷ of what the lengths of r and J would suggest."""
    n = 10_000
    a, u = laplacian(n, 1), np.sin(np.linspace(0, np.pi, n + 2)[1:-1])
    a = sp.vstack([a, np.full((1, n), 1e-12)], "csr") if dense_row else a
    result = fit(lambda x: a @ (x - u), np.zeros(n), a)
    assert (result.outcome, result.precond) == ("converged", "cholesky")
    assert_allclose(result.x, u, atol=1e-5)


@each_form
@pytest.mark.parametrize("method", ["lm", "gauss-newton"])
@given(seed=st.integers(0, 10**6))
def test_bounds_agree_with_an_active_set_solver(method, form, seed):
    a, b, lower, upper, x0 = boxed_fit(seed)

    def residuals(x):
        assert ((lower <= x) & (x <= upper)).all()
        return a @ x - b

    result = lo.least_squares(residuals, x0, form(a), (lower, upper), method)
    peer = scipy.optimize.lsq_linear(a, b, (lower, upper), "bvls", tol=1e-14)
    assert result.success
    assert_allclose(result.x, peer.x, atol=1e-4)
    pressed = np.abs(a.T @ peer.fun) > 1e-6
    assert_array_equal(result.active_mask[pressed], peer.active_mask[pressed])
    assert_array_equal(np.sign(result.bound_multipliers[pressed]), -peer.active_mask[pressed])


@pytest.mark.parametrize("pattern", [None, np.ones((200, 4))])
def test_differences_keep_within_the_bounds(fit, pattern):
    lower, upper, fun = [0, 0.35, 2, 0.5], [2.5, 1, 2, 0.5 + 1e-10], Recorded(WAVE.residuals)
    result = fit(fun, WAVE.x0, bounds=(lower, upper), jac_sparsity=pattern)
    points = np.frombuffer(b"".join(fun.points)).reshape(-1, 4)
    assert result.success
    assert ((lower <= points) & (points <= upper)).all()
    assert_allclose(result.x, [2.5, 0.35, 2, 0.5])


@pytest.mark.parametrize(
    ("shape", "seed"), [((20, 60), 1), *(((100, 200), seed) for seed in (1, 9, 14, 19, 32))]
)
@pytest.mark.slow
def test_ill_conditioned_non_negative_least_squares(fit, shape, seed):
    rng, (s, t) = np.random.default_rng(seed), (np.linspace(0, 1, k) for k in shape)
    a = np.exp(-(np.subtract.outer(s, t) ** 2) / 0.01)
    b = a @ (rng.random(t.size) < 0.2) + 1e-3 * rng.normal(size=s.size)
    result = fit(lambda x: a @ x - b, np.ones(t.size), a, (0, np.inf))
    assert result.success
    assert 2 * result.cost == pytest.approx(
        scipy.optimize.nnls(a, b, maxiter=9999)[1] ** 2, rel=1e-4
    )


@pytest.mark.parametrize("weight", [1e7, 1e9, 1e12])
@pytest.mark.parametrize("asked", [{}, {"ftol": 1e-8}, {"xtol": 1e-12}])
def test_a_heavy_row_does_not_hide_the_light_ones(fit, weight, asked):
    a, b = np.array([[weight, weight], [1, 0], [0, 1]]), [weight, 3, 1]
    assert_allclose(fit(lambda x: a @ x - b, [0, 0], a, **asked).x, [1.5, -0.5], rtol=1e-6)


def test_a_huge_bound_is_a_bound(fit):
    assert fit(lambda x: x / 1e23 - 6, [1e22], bounds=(1e21, 2e23)).x == 2e23


def test_a_start_on_a_singular_bound(fit):
    result = fit(lambda x: np.log(x) - 1 if x[0] else np.inf, [0], bounds=(0, np.inf))
    assert result.x == pytest.approx(np.e)


def test_a_pattern_with_entries_missing_is_named(fit):
    result = fit(WAVE.residuals, WAVE.x0, jac_sparsity=np.ones((200, 4)) * [1, 0, 1, 1])
    assert result.outcome == "bad_derivative"
    assert "jac_sparsity" in result.message


def geman_mcclure(z):
    return z / (1 + z), (1 + z) ** -2, -2 * (1 + z) ** -3


@each_form
@pytest.mark.parametrize("loss", ["soft_l1", "huber", "cauchy", "arctan", geman_mcclure])
def test_a_robust_loss_agrees_with_scipy(fit, form, loss):
    outliers = 5.0 * (np.arange(200) % 9 == 0)
    call = lambda x: WAVE.residuals(x) + outliers, 1.05 * WAVE.truth
    settings = {
        "loss": loss if isinstance(loss, str) else lambda z: np.array(loss(z)),
        "f_scale": 0.2,
    }
    result = fit(*call, lambda x: form(WAVE.jac(x)), **settings)
    peer = scipy.optimize.least_squares(*call, WAVE.jac, ftol=1e-15, xtol=1e-15, **settings)
    assert result.success
    assert result.cost == pytest.approx(peer.cost, rel=1e-11)
    assert_allclose(result.x, peer.x, rtol=1e-5)
    assert_allclose(result.jac @ np.eye(4), peer.jac, atol=1e-2)


def test_a_pattern_makes_differences_cheap(fit):
    p = deblurring(20)
    fun = Recorded(p.residuals)
    result = fit(fun, p.x0, jac_sparsity=p.jac(p.x0))
    assert result.success
    assert len(fun.points) < 100 * result.njev
    assert abs(result.jac - p.jac(result.x)).max() < 1e-8


@pytest.mark.parametrize("kind", [None, "jacobi", "amg", "cholesky", "user", "metric", "x_scale"])
@pytest.mark.parametrize("lower", [-np.inf, 0.0])
def test_preconditioners_and_scales_leave_the_answer_alone(fit, kind, lower):
    p = deblurring(16)
    own = {
        "user": {"precond": lambda x: np.linalg.inv((p.jac(x).T @ p.jac(x)).toarray())},
        "metric": {"metric": laplacian(16, 2)},
        "x_scale": {"x_scale": np.linspace(1, 9, 256)},
    }
    call = p.residuals, p.x0, p.jac, (lower, np.inf)
    result = fit(*call, **own.get(kind, {"precond": kind}))
    assert result.success
    assert_allclose(result.x, lo.least_squares(*call).x, atol=1e-4)


def test_the_metric_picks_the_least_solution():
    metric = np.array([[1.0, 0.5], [0.5, 4.0]])
    result = lo.least_squares(lambda x: x.sum() - 1, [0, 0], lambda x: [1, 1], metric=metric)
    least = np.linalg.solve(metric, [1, 1])
    assert_allclose(result.x, least / least.sum(), atol=1e-6)


def test_bundle_adjustment_fits_down_to_the_noise():
    p = bundle_adjustment(150)
    result = lo.least_squares(p.residuals, p.x0, p.jac)
    assert result.success
    assert 2 * result.cost / (result.fun.size - p.x0.size + 7) == pytest.approx(0.25, rel=0.15)


def test_threaded_products_agree_with_scipys():
    p = deblurring(160)
    result = lo.least_squares(p.residuals, p.x0, p.jac)
    assert result.success
    assert_allclose(result.grad, p.jac(result.x).T @ result.fun, atol=1e-14)


class TestDiscrepancy:
    @pytest.mark.parametrize("form", [sp.csr_array, opaque])
    def test_stops_at_the_first_iterate_within_it(self, fit, form):
        p = deblurring(24, smoothing=0)
        result = fit(p.residuals, p.x0, lambda x: form(p.jac(x)), noise_level=p.noise_level)
        misfits = np.sqrt(2 * result.history.fun)
        assert (result.outcome, result.status) == ("converged", 5)
        assert misfits[-1] <= 1.1 * p.noise_level < misfits[-2]
        converged = fit(p.residuals, p.x0, p.jac, options={"maxiter": 30})
        assert np.linalg.norm(result.x - p.truth) < np.linalg.norm(converged.x - p.truth) / 10

    def test_says_so_if_it_is_out_of_reach(self, fit):
        result = fit(WAVE.residuals, BEST.x * 1.05, WAVE.jac, noise_level=1e-3)
        assert result.status == 1
        assert "cannot reach" in result.message


class TestStandardErrors:
    @each_form
    def test_are_those_of_linear_regression(self, form):
        rng = np.random.default_rng(0)
        a, b = rng.normal(size=(30, 4)) * [1, 10, 0.1, 1], rng.normal(size=30)
        result = lo.least_squares(lambda x: a @ x - b, np.zeros(4), form(a), standard_errors=True)
        variance = np.linalg.lstsq(a, b)[1] / 26
        assert_allclose(result.standard_errors**2, variance * np.diag(np.linalg.inv(a.T @ a)))

    def test_of_what_is_undetermined_or_on_a_bound(self):
        t = np.linspace(0, 1, 20)
        result = lo.least_squares(
            lambda x: x[0] * x[1] + x[2] * t + x[3] * t**2 - np.cos(t),
            np.ones(4),
            bounds=([-9, -9, -9, 0], 9),
            standard_errors=True,
        )
        assert_array_equal(result.standard_errors[[0, 1, 3]], [np.inf, np.inf, np.nan])
        assert 0 < result.standard_errors[2] < 0.1

    def test_of_a_few_among_many(self):
        a = sp.vstack([sp.eye_array(5000), 2 * sp.eye_array(5000)])
        call = lambda x: a @ x - 1, np.zeros(5000), a
        result = lo.least_squares(*call, standard_errors=[3, -1])
        assert_allclose(result.standard_errors, [0.2, 0.2])
        with pytest.raises(ValueError, match="indices"):
            lo.least_squares(*call, standard_errors=True)


class TestEndings:
    @pytest.mark.parametrize(("key", "status"), [("gtol", 1), ("ftol", 2), ("xtol", 3)])
    def test_scipys_tolerances(self, fit, key, status):
        result = fit(WAVE.residuals, WAVE.x0, WAVE.jac, **{key: 0.3})
        assert (result.success, result.status) == (True, status)
        assert key in result.message

    @each_jacobian
    def test_tolerances_at_the_last_digit(self, fit, jac):
        assert fit(WAVE.residuals, WAVE.x0, jac, ftol=1e-15, xtol=1e-15, gtol=1e-15).success

    def test_a_gtol_beyond_reach_stalls(self, fit):
        result = fit(WAVE.residuals, WAVE.x0, WAVE.jac, gtol=1e-40)
        assert (result.outcome, result.status) == ("stalled", -1)

    def test_max_nfev(self, fit):
        result = fit(WAVE.residuals, WAVE.x0, max_nfev=3)
        assert (result.outcome, result.status, result.nfev) == ("evaluation_limit", 0, 3)

    @pytest.mark.parametrize("spoil", [np.negative, np.fliplr, lambda j: j + 0.3])
    def test_a_wrong_jacobian_is_named(self, fit, spoil):
        assert (
            fit(WAVE.residuals, WAVE.x0, lambda x: spoil(WAVE.jac(x))).outcome == "bad_derivative"
        )

    @pytest.mark.parametrize("failure", [np.nan, [np.inf, 0], lo.EvaluationFailed])
    def test_the_function_may_fail(self, fit, failure):
        def residuals(x):
            if x[0] <= 0 and failure is lo.EvaluationFailed:
                raise failure
            return [np.log(x[0]) + 9, 0.1] if x[0] > 0 else failure

        assert fit(residuals, [1.0]).x == pytest.approx(np.exp(-9))
        failed = fit(residuals, [-1.0], standard_errors=True)
        assert failed.outcome == "evaluation_failed"
        assert "x0" in str(failed)

    def test_the_callback_may_stop_it(self, fit):
        def callback(intermediate_result):
            assert intermediate_result.cost == pytest.approx(np.sum(intermediate_result.fun**2) / 2)
            raise StopIteration

        result = fit(WAVE.residuals, WAVE.x0, callback=callback)
        assert (result.outcome, result.status, result.nit) == ("interrupted", -2, 1)


@pytest.mark.parametrize("form", [np.array, sp.csr_array])
def test_the_functions_may_be_careless(fit, form):
    r, j = np.empty(200), form(np.ones((200, 4)))

    def residuals(x, shift, *, scale):
        r[:], x[:] = scale * WAVE.residuals(x) + shift, np.nan
        return r

    def jac(x, shift, *, scale):
        (j.data if sp.issparse(j) else j.ravel())[:], x[:] = WAVE.jac(x).ravel(), np.nan
        return j

    result = fit(residuals, WAVE.x0, jac, args=(0,), kwargs={"scale": 1})
    assert_allclose(result.x, BEST.x, rtol=1e-7)
    assert str(pickle.loads(pickle.dumps(result))) == str(result)


@pytest.mark.parametrize(
    ("bad", "cause"),
    [
        ({"fun": lambda x: np.ones((2, 2))}, "one-dimensional"),
        ({"jac": lambda x: np.ones((4, 200))}, r"shape \(200, 4\)"),
        ({"jac": lambda x: LinearOperator((200, 4), WAVE.jac(x).dot)}, "rmatvec"),
        ({"jac": "4-point"}, "jac must be"),
        ({"jac": True}, "jac must be"),
        ({"jac_sparsity": sp.eye_array(4)}, "jac_sparsity"),
        ({"bounds": ([0, 0, 3, 0], 2)}, "index 2"),
        ({"loss": "l1"}, "loss must be"),
        ({"loss": "huber", "f_scale": 0}, "f_scale"),
        ({"x_scale": [1, 1, 0, 1]}, "x_scale"),
        ({"noise_level": -1}, "noise_level"),
        ({"method": "gauss"}, "gauss-newton"),
        ({"standard_errors": [7]}, "standard_errors"),
    ],
)
def test_bad_input_is_named(bad, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        lo.least_squares(**{"fun": WAVE.residuals, "x0": WAVE.x0} | bad)
