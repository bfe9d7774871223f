"""Inputs that could fool a stop rule, each with its known answer."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint, NonlinearConstraint, rosen, rosen_der, rosen_hess
from scipy.sparse.linalg import aslinearoperator

import largeopt as lo
from benchmarks import rescaled
from largeopt.problems.grids import laplacian


def assert_solved(result, answer, rtol=1e-5, atol=0.0):
    assert result.outcome == "converged", result.message
    assert_allclose(result.x, answer, rtol=rtol, atol=atol)


@pytest.mark.slow
def test_a_sample_of_the_gallery_in_other_units():
    verdicts = [rescaled.verdict(seed) for seed in range(78)]
    assert [seed for seed, verdict in enumerate(verdicts) if verdict.is_false] == []
    solved = [verdict for verdict in verdicts if verdict.is_solved]
    assert len(solved) >= 74
    assert np.mean([verdict.error <= 10 * verdict.estimate for verdict in solved]) >= 0.9


class TestFits:
    @pytest.mark.parametrize("start", [1e-35, 1e-12, 0.0])
    def test_a_start_that_is_almost_zero(self, start):
        t = np.linspace(1, 3, 12)
        assert_solved(lo.least_squares(lambda p: p[0] * t + p[1] - 4 * t - 2, [start] * 2), [4, 2])

    @pytest.mark.parametrize("form", [np.asarray, sp.csr_array, aslinearoperator])
    def test_a_line_against_epoch_milliseconds(self, form):
        t = np.linspace(0, 8000, 60)
        design = form(np.column_stack([t**0, 1.7e12 + t]))
        result = lo.least_squares(lambda p: design @ p - 3 - 0.02 * t, [0, 0], lambda p: design)
        assert_solved(result, [3 - 3.4e10, 0.02])

    @pytest.mark.parametrize("weight", [1e6, 1e9])
    def test_one_heavy_residual_that_starts_at_zero(self, weight):
        result = lo.least_squares(lambda p: [*(p - 3), weight * (p[0] * p[1] - 9)], [2.0, 4.5])
        assert_solved(result, [3, 3])


class TestMinima:
    @pytest.mark.parametrize("penalty", [1e8, 1e12, 1e20])
    def test_boundary_values_by_a_penalty(self, penalty):
        is_edge, exact = (
            np.pad(np.zeros((14, 14)), 1, constant_values=1).ravel(),
            np.arange(256) % 16,
        )
        matrix = laplacian(16, 2) / laplacian(16, 2).max() + sp.diags_array(penalty * is_edge)
        load = penalty * is_edge * exact
        result = lo.minimize(
            lambda u: (u @ (matrix @ u / 2 - load), matrix @ u - load),
            np.zeros(256),
            jac=True,
            hess=matrix,
        )
        assert_solved(result, exact, atol=1e-5)

    @pytest.mark.parametrize("start", [1e-12, 9e-12, 0.0])
    def test_a_tiny_bounded_parameter_without_a_gradient(self, start):
        result = lo.minimize(
            lambda x: (x[0] / 3e-12 - 1) ** 2 + (x[1] - 2) ** 2,
            [start, 1.0],
            bounds=[(0, 1e-11), (None, None)],
        )
        assert_solved(result, [3e-12, 2])

    @pytest.mark.parametrize("has_gradient", [True, False])
    def test_a_model_in_single_precision(self, has_gradient):
        centre, weights = np.float32([0.3, -1.7, 2.2]), np.float32([1, 3, 10])
        result = lo.minimize(
            lambda x: float(weights @ np.cosh(np.float32(x) - centre)),
            np.zeros(3),
            jac=(lambda x: weights * np.sinh(np.float32(x) - centre)) if has_gradient else None,
        )
        assert_solved(result, centre, rtol=1e-3)

    def test_a_fit_in_single_precision(self):
        t = np.linspace(0, 3, 30, dtype=np.float32)
        seen = 2 * np.exp(-0.7 * t)
        result = lo.least_squares(
            lambda p: np.float32(p[0]) * np.exp(-np.float32(p[1]) * t) - seen, [1.0, 1.0]
        )
        assert_solved(result, [2, 0.7], rtol=1e-4)

    @pytest.mark.parametrize("method", [None, "newton-cg", "newton", "trust-ncg", "trust-exact"])
    @pytest.mark.parametrize("start", [[0.0, 0.0], [0.5, 0.0]])
    def test_newton_with_bounds_leaves_a_saddle(self, method, start):
        hessian = np.diag([2.0, -2.0])
        result = lo.minimize(
            lambda x: (x @ hessian @ x / 2, hessian @ x),
            start,
            method=method,
            jac=True,
            hess=hessian,
            bounds=[(-1, 1)] * 2,
        )
        assert (result.outcome, result.fun) == ("converged", pytest.approx(-1))

    @pytest.mark.parametrize("start", [1.0, 1e17])
    def test_a_right_gradient_is_not_blamed_far_out(self, start):
        result = lo.minimize(
            lambda x: np.sin(x[0]) / 2 - x[0], [start], jac=lambda x: np.cos(x) / 2 - 1
        )
        assert result.outcome in ("unbounded", "stalled")

    @pytest.mark.parametrize("n", [2, 6, 60])
    @pytest.mark.parametrize("jac", [rosen_der, None])
    def test_x_scale_gives_the_run_of_the_plain_problem(self, n, jac):
        units, start = np.logspace(-9, 9, n), np.full(n, 0.5)
        result = lo.minimize(
            lambda u: rosen(u / units),
            start * units,
            jac=jac and (lambda u: jac(u / units) / units),
            x_scale=units,
        )
        assert_solved(result, units)
        assert result.nit < 1.2 * lo.minimize(rosen, start, jac=jac, x_scale=1).nit

    def test_x_scale_is_checked(self):
        with pytest.raises(ValueError, match="x_scale must be positive"):
            lo.minimize(rosen, [0, 0], x_scale=[1, 0])
        with pytest.raises(ValueError, match="Give only one"):
            lo.minimize(rosen, [0, 0], x_scale=2, metric=np.eye(2))

    def test_error_is_unknown_unless_it_was_estimated(self):
        assert np.isnan(lo.minimize(rosen, [-1.2, 1], options={"maxiter": 3}).error).all()
        result = lo.minimize(rosen, [0, 0], jac=rosen_der)
        assert (np.abs(result.x - 1) <= 10 * result.error).all()
        assert result.error.max() <= 1e-6


class TestInverseHessian:
    @pytest.mark.parametrize("method", [None, "BFGS", "L-BFGS-B"])
    @pytest.mark.parametrize("tol", [None, 1e-5])
    def test_it_is_right_with_a_differenced_gradient(self, method, tol):
        for start in np.random.default_rng(0).uniform(-2, 2, (20, 2)):
            result = lo.minimize(rosen, start, method=method, tol=tol)
            assert_allclose(result.hess_inv @ np.eye(2), np.linalg.inv(rosen_hess([1, 1])), 1e-2)

    def test_the_default_acts_as_an_array(self):
        h, v = lo.minimize(rosen, [0, 0], jac=rosen_der).hess_inv, np.array([1.0, -2.0])
        array = np.array(h)
        for operation in (
            *(lambda a: 2 * a, lambda a: a * v, lambda a: v * a, lambda a: a / 3, lambda a: a + 1),
            *(lambda a: a.T * v, lambda a: a @ v, lambda a: v @ a, lambda a: (-a).sum(), np.diag),
            *(lambda a: a**2, np.sqrt, lambda a: a.tolist(), lambda a: a[0, 1], lambda a: a.dot(v)),
        ):
            assert_allclose(operation(h), operation(array))
        assert_allclose(h.matvec(v), array @ v)
        assert_allclose((h * aslinearoperator(array)) @ v, array @ array @ v)

    def test_with_bounds_it_acts_as_scipys_operator(self):
        h = lo.minimize(rosen, [0, 0], jac=rosen_der, bounds=[(-2, 2)] * 2).hess_inv
        assert_allclose(h * np.ones(2), h.todense().sum(axis=1))


@pytest.mark.parametrize("method", [None, "sqp", "interior-point"])
class TestConstraints:
    def test_unknowns_of_very_different_sizes(self, method):
        result = lo.minimize(
            lambda x: 4e9 * x[0] + x[1] * (2 + x[0]),
            [2, 6e10],
            method=method,
            bounds=[(1, 3), (2e10, 9e10)],
            constraints=LinearConstraint([[1, 1]], ub=1e12),
        )
        assert_solved(result, [1, 2e10])

    @pytest.mark.parametrize("is_given", [True, False])
    @pytest.mark.parametrize("units", [[1e-9, 1e7], [1e-8, 1e-8], [1e9, 1e9]])
    def test_the_nearest_point_on_a_circle_in_any_units(self, method, units, is_given):
        result = lo.minimize(
            lambda u: np.square(u / units - [3, 4]).sum(),
            np.multiply(units, [0.5, 0.1]),
            method=method,
            constraints={"type": "eq", "fun": lambda u: np.square(u / units).sum() - 1},
            x_scale=units if is_given else None,
        )
        assert_solved(result, np.multiply(units, [0.6, 0.8]))

    def test_every_unknown_fixed(self, method):
        call = {"method": method, "bounds": [(1, 1), (2, 2)]}
        for square, outcome in (5, "converged"), (1, "infeasible"):
            circle = NonlinearConstraint(lambda x: x @ x, square, square)
            assert lo.minimize(sum, [1, 2], constraints=circle, **call).outcome == outcome

    def test_unbounded_along_a_parabola(self, method):
        inside = {"type": "ineq", "fun": lambda x: x[0] - 2 * x[1] ** 2}
        result = lo.minimize(lambda x: x[1], [1.0, 0.0], method=method, constraints=inside)
        assert result.outcome == "unbounded"


@pytest.mark.parametrize("answer", [1, "stop", np.True_])
def test_any_true_value_from_a_trust_constr_callback_stops_the_run(answer):
    for callback in lambda intermediate_result: answer, lambda x, state: answer:
        result = lo.minimize(rosen, [0, 0], method="trust-constr", callback=callback)
        assert (result.outcome, result.nit) == ("interrupted", 1)


@pytest.mark.parametrize("n", [50, 200, 777, 3000])
def test_cg_on_a_singular_system(n):
    differences = sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(n - 1, n))
    matrix, load = differences.T @ differences, np.linspace(-1, 1, n)
    result = lo.cg(matrix, load)
    assert result.success
    assert np.linalg.norm(matrix @ result.x - load) <= 1e-8 * np.linalg.norm(load)
    assert lo.cg(matrix, load + 0.1).outcome == "unbounded"


@pytest.mark.parametrize("seed", range(10))
def test_a_degenerate_quadratic_program_is_as_accurate_as_any(seed):
    """Half of the bounds that hold have a multiplier of zero."""
    rng, n = np.random.default_rng(seed), 30
    root, rows = rng.normal(size=(40, n)), rng.normal(size=(6, n))
    x, z = rng.uniform(1, 2, (2, n)) * [np.arange(n) % 2, np.arange(n) % 4 == 0]
    c = rows.T @ rng.normal(size=6) + z - root.T @ root @ x
    assert_solved(lo.solve(lo.Program(c, rows, rows @ x, rows @ x, Q=root.T @ root)), x, 0, 1e-9)


class TestWhatCouldHide:
    @pytest.mark.parametrize("has_hessian", [False, True])
    @pytest.mark.parametrize("seed", range(3))
    def test_one_faint_curvature_among_many(self, seed, has_hessian):
        v = np.random.default_rng(seed).normal(size=(200, 1))
        mirror = np.eye(200) - 2 * v @ v.T / (v.T @ v)
        matrix = mirror * np.append(1e-8, np.linspace(1, 100, 199)) @ mirror
        result = lo.minimize(
            lambda x: ((x - 1) @ matrix @ (x - 1) / 2, matrix @ (x - 1)),
            np.full(200, 3.0),
            jac=True,
            hess=matrix if has_hessian else None,
        )
        assert result.success
        # From gradients alone, rounding scatters the error between 1e-13 and 1e-3. It starts at 2.
        assert abs(result.x - 1).max() < (1e-4 if has_hessian else 2e-3)

    @pytest.mark.parametrize("origin", [1e6, 1.7e9])
    @pytest.mark.parametrize("has_gradient", [False, True])
    def test_a_far_origin(self, origin, has_gradient):
        jac = (lambda x: rosen_der(x - origin)) if has_gradient else None
        result = lo.minimize(lambda x: rosen(x - origin), origin + np.array([-1.2, 1]), jac=jac)
        assert result.success
        assert abs(result.x - origin - 1).max() < (1e-4 if has_gradient else 2e-11 * origin)

    def test_a_peak_in_unix_time(self):
        t = 1.7e9 + np.linspace(-50, 50, 101)

        def peak(p):
            return p[0] * np.exp(-(((t - p[1]) / p[2]) ** 2))

        truth = np.array([2, 1.7e9 + 3, 10])
        result = lo.least_squares(lambda p: peak(p) - peak(truth), [1, 1.7e9, 8])
        assert result.success
        assert abs(result.x - truth).max() < 1e-5

    @pytest.mark.parametrize("slope", [1e-6, 1e-8, 1e-10])
    @pytest.mark.parametrize("x0", [[1, 3], [0, 0]])
    def test_a_gentle_slope_without_end(self, slope, x0):
        result = lo.minimize(lambda x: slope * x.sum() + (x[0] - x[1] - 1) ** 2, x0)
        assert result.outcome == "unbounded"

    def test_an_inflection_at_zero(self):
        assert lo.minimize(lambda x: x[0] ** 3 + x[1] ** 2, [1, 1]).outcome == "unbounded"

    def test_an_unused_unknown_stays(self):
        result = lo.minimize(lambda x: (x[0] - 2) ** 2, [1, 3])
        assert result.success
        assert result.x[1] == 3

    def test_a_quartic_without_a_gradient(self):
        result = lo.minimize(lambda x: np.sum(x**4), np.linspace(2, 5, 31))
        assert result.success
        assert abs(result.x).max() < 1e-5

    def test_error_bars_from_a_start_at_the_answer(self):
        result = lo.minimize(rosen, [1, 1], jac=rosen_der)
        assert abs(result.hess_inv @ np.eye(2) - [[0.5, 1], [1, 2.005]]).max() < 1e-3
