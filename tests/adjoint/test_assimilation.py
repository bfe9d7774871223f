import math
import weakref

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import largeopt as lo
from examples import conductivity, lorenz96
from largeopt.adjoint.model import Stepper, Trajectory
from tests.lsq.test_least_squares import opaque

each_method = pytest.mark.parametrize("method", ["lbfgs", "gauss-newton"])


def last_state(steps):
    return lambda t, x: (x @ x / 2, x) if t == steps else None


def fewest_steps(steps, slots):
    repeats = next(r for r in range(1, 2000) if math.comb(slots + r, slots) > steps)
    return repeats * (steps + 1) - math.comb(slots + repeats, repeats - 1)


SWING = lo.Model(
    lambda t, x: x + 0.01 * np.sin(x + t), None, lambda t, x, a: a + 0.01 * np.cos(x + t) * a
)


class TestAdjoint:
    def test_a_thousand_steps_with_twenty_states(self):
        call = SWING, [0.3, 1.0], lambda t, x: (x @ x / 2, x), 1000
        whole, thrifty = (lo.adjoint_gradient(*call, max_states=states) for states in (None, 20))
        assert_array_equal(thrifty.gradient, whole.gradient)
        assert thrifty.cost == whole.cost
        assert (
            (whole.model_steps, thrifty.model_steps)
            == (1000, fewest_steps(1000, 20))
            == (1000, 2750)
        )

    @given(st.integers(1, 70), st.integers(1, 9))
    def test_any_budget_is_kept_at_the_binomial_bound(self, steps, slots):
        stepper, alive = Stepper(SWING), []
        plain = stepper.step

        def tracked(t, x):
            alive.append(weakref.ref(state := plain(t, x)))
            assert sum(ref() is not None for ref in alive) <= slots + 2
            return state

        stepper.step = tracked
        times = [t for t, _ in Trajectory(stepper, np.ones(1), steps, slots).backward()]
        assert times == list(range(steps, -1, -1))
        assert len(alive) == fewest_steps(steps, slots)

    @pytest.mark.parametrize(("key", "shape"), [("parameters", (2,)), ("controls", (5, 2))])
    def test_parameters_and_controls(self, key, shape):
        model = lo.Model(
            lambda t, x, p: np.sin(x) * p,
            None,
            lambda t, x, a, p: (np.cos(x) * p * a, np.sin(x) * a),
        )
        assert lo.check_derivatives(model, [0.5, 1], parameters=[2, 3], steps=2)

        def total(p):
            found = lo.adjoint_gradient(
                model, [0.5, 1], last_state(5), 5, max_states=2, **{key: p.reshape(shape)}
            )
            assert found.by_parameters.shape == shape
            return found.cost, found.by_parameters.ravel()

        assert lo.check_derivatives(total, np.linspace(1, 2, math.prod(shape)), jac=True)


def kalman_smoother(m, background, b, observations):
    """The filter on the state and its first value together, which smooths that first value."""
    n = background.size
    mean, cov, step = (
        np.tile(background, 2),
        np.tile(b, (2, 2)),
        sp.block_diag([sp.coo_array(m), np.eye(n)]).toarray(),
    )
    for t in range(max(seen.time for seen in observations) + 1):
        for seen in (seen for seen in observations if seen.time == t):
            kept = ~np.isnan(seen.values)
            h = np.hstack([seen.operator, 0 * seen.operator])[kept]
            gain = cov @ h.T @ np.linalg.inv(h @ cov @ h.T + np.diag(seen.variance[kept]))
            mean, cov = mean + gain @ (seen.values[kept] - h @ mean), cov - gain @ h @ cov
        mean, cov = step @ mean, step @ cov @ step.T
    return mean[n:], np.diag(cov)[n:]


class TestFourDVar:
    @each_method
    @pytest.mark.parametrize(("form", "rank", "states"), [(np.asarray, 30, None), (opaque, 12, 2)])
    def test_a_linear_gaussian_model_gives_the_kalman_smoother(self, method, form, rank, states):
        rng, n = np.random.default_rng(0), 30
        m, root, background = (
            rng.normal(size=(n, n)) / n**0.5,
            rng.normal(size=(n, n)) / 4,
            rng.normal(size=n),
        )
        seen = [
            lo.Observation(
                t,
                np.append(rng.normal(size=3), np.nan),
                rng.normal(size=(4, n)),
                rng.uniform(0.1, 1, 4),
            )
            for t in (6, 0, 3, 3)
        ]
        model = lo.Model(lambda t, x: m @ x, lambda t, x, dx: m @ dx, lambda t, x, a: m.T @ a)
        result = lo.fourdvar(
            model,
            background,
            form(root),
            seen,
            method=method,
            variance_rank=rank,
            max_states=states,
            trajectory=True,
        )
        mean, variances = kalman_smoother(m, background, root @ root.T, seen)
        assert (result.outcome, result.method) == ("converged", method)
        assert_allclose(result.x, mean, atol=1e-6)
        assert_allclose(result.variances, variances, rtol=1e-7)
        assert_allclose(result.trajectory[6], np.linalg.matrix_power(m, 6) @ result.x)
        assert result.background_cost == pytest.approx(
            np.sum(np.linalg.solve(root, mean - background) ** 2) / 2, rel=1e-5
        )
        assert result.model_runs >= result.nfev

    def test_both_methods_analyse_lorenz_96_alike(self):
        truth, call = lorenz96.twin(200)
        plain, incremental = (
            lo.fourdvar(*call, method=method) for method in ("lbfgs", "gauss-newton")
        )
        assert_allclose(plain.x, incremental.x, atol=1e-3)
        assert np.std(plain.x - truth) < np.std(call[1] - truth) / 2

    def test_earlier_loops_save_inner_steps(self):
        rng = np.random.default_rng(0)
        seen = lo.Observation(
            0, rng.normal(size=20), rng.normal(size=(20, 99)), np.logspace(-4, 0, 20)
        )
        taught, forgetful = (
            lo.fourdvar(None, np.zeros(99), 1, seen, method="gauss-newton", options={"maxcor": k})
            for k in (30, 1)
        )
        assert taught.ncg < forgetful.ncg / 1.5

    @each_method
    def test_three_d_var_with_a_nonlinear_operator(self, method):
        seen = lo.Observation(0, [4.0, 9.0], np.square, 0.01, jac=lambda x: sp.diags_array(2 * x))
        peer = scipy.optimize.least_squares(
            lambda x: np.append((x - 1) / 2, 10 * (x**2 - [4, 9])), [1, 1], gtol=1e-14
        )
        assert_allclose(lo.fourdvar(None, [1, 1], 2.0, seen, method=method).x, peer.x, rtol=1e-7)

    @each_method
    def test_an_outlier_out_of_reach_spoils_nothing(self, method):
        seen = [lo.Observation(0, [1e9, 2, 2], None, [1e-6, 1, 1]), lo.Observation(0, [], [])]
        assert_allclose(
            lo.fourdvar(None, [0, 0, 0], [0, 1, 1], seen, method=method).x, [0, 1, 1], atol=1e-6
        )

    @pytest.mark.parametrize(
        "index",
        [
            ([0, 2], [1, 3]),
            (np.array([0, 2, -1]), np.array([1, 3, 0])),
            (1, 2),
            (1, [0, 3]),
            np.ix_([0, 2], [1, 2]),
            np.s_[::2, 1:],
            np.s_[..., 0],
            np.s_[1:],
            ...,
            (np.array([True, False, True]), [0, 1]),
            np.eye(3, 4, dtype=bool).tolist(),
            np.eye(3, 4, dtype=bool),
        ],
        ids=str,
    )
    def test_whatever_indexes_the_state_is_an_operator(self, index):
        truth, expected = np.arange(1.0, 13).reshape(3, 4), np.zeros((3, 4))
        expected[index] = truth[index] / 2  # The background and the data weigh alike.
        result = lo.fourdvar(None, np.zeros((3, 4)), 1.0, lo.Observation(0, truth[index], index))
        assert_allclose(result.x, expected, atol=1e-6)

    @pytest.mark.parametrize("operator", [(1, 2), ((0, 1, 0, 0), (0, 0, 1, 0))], ids=str)
    def test_on_a_flat_state_a_tuple_is_as_a_list(self, operator):
        result = lo.fourdvar(None, np.zeros(4), 1.0, lo.Observation(0, [2, 4], operator))
        assert_allclose(result.x, [0, 1, 2, 0], atol=1e-6)

    def test_two_indices_for_two_fields_are_one_cell(self):
        result = lo.fourdvar(None, np.zeros((3, 3, 2)), 1.0, lo.Observation(0, [2, 4], (1, 2)))
        assert_allclose(result.x[1, 2], [1, 2], atol=1e-6)

    @pytest.mark.parametrize(
        ("sqrt_b", "seen", "cause"),
        [
            (lo.sqrt_covariance((3, 2), 1), lo.Observation(0, [1], (0, 0)), "grid of sqrt_b"),
            (1.0, lo.Observation(0, np.ones((3, 2))), r"must have the shape \(2, 3\)"),
            (1.0, lo.Observation(0, [1, 2], np.s_[0, :]), "picks 3 entries, but there are 2"),
            (1.0, lo.Observation(0, [1], ([0.0], [1.0])), "no index"),
        ],
    )
    def test_slips_of_shape_are_named(self, sqrt_b, seen, cause):
        with pytest.raises(ValueError, match=cause):
            lo.fourdvar(None, np.zeros((2, 3)), sqrt_b, seen)

    def test_a_wrong_adjoint_is_named(self):
        _, (model, *rest) = lorenz96.twin(40)
        result = lo.fourdvar(lo.Model(model.step, model.tangent, model.tangent), *rest)
        assert (result.outcome, "check_derivatives" in result.message) == ("bad_derivative", True)

    @pytest.mark.parametrize(
        ("seen", "cause"),
        [
            (lo.Observation(-1, [1, 2]), "time"),
            (lo.Observation(1, [1, 2], None, [1, 0]), "positive variances"),
            (lo.Observation(1, [1, 2], np.eye(3)), r"shape \(2, 2\)"),
            (lo.Observation(1, [1], [2]), "outside the state"),
            (lo.Observation(1, [1, 2], np.sin), "needs jac"),
        ],
    )
    def test_bad_observations(self, seen, cause):
        with pytest.raises((ValueError, TypeError), match=cause):
            lo.fourdvar(SWING, [0, 0], 1, [seen])


@pytest.mark.parametrize("kind", ["gaussian", "diffusion"])
@pytest.mark.parametrize("periodic", [False, True])
def test_a_covariance_has_its_variance_and_its_correlation(kind, periodic):
    std = np.linspace(1, 2, 9 * 31)
    root = lo.sqrt_covariance((9, 31), (1, 3), std, kind=kind, periodic=periodic)
    b = np.array([root @ root.rmatvec(unit) for unit in np.eye(std.size)]) / np.outer(std, std)
    assert_allclose(b, b.T, atol=1e-12)
    assert_allclose(np.diag(b), 1)
    assert (b[0, 30] > 0.5) == periodic
    assert kind != "gaussian" or b[0, 3] == pytest.approx(np.exp(-0.5), abs=1e-6)


class TestReduced:
    def problem(self, wind, solver="factor"):
        a = 100 * sp.diags_array([-1 - wind, 2, -1 + wind], offsets=[-1, 0, 1], shape=(80, 80))
        return lo.ReducedProblem(
            lambda u, m: a @ u + np.exp(m) * u**3 - 1,
            lambda u, m: a + sp.diags_array(3 * np.exp(m) * u**2),
            lambda u, m: sp.diags_array(np.exp(m) * u**3),
            lambda u, m: (np.sum((u - 0.7) ** 2) / 2 + m @ m / 200, u - 0.7, m / 100),
            np.zeros(80),
            solver=solver,
        )

    @pytest.mark.parametrize(("wind", "solver"), [(0.0, "factor"), (0.1, "factor"), (0.0, "amg")])
    def test_derivatives_and_the_minimum(self, wind, solver):
        p, m = self.problem(wind, solver), np.linspace(0.5, 1, 80)
        assert lo.check_derivatives(p.fun_and_grad, m, jac=True, hessp=p.hessp)
        p.fun_and_grad(m)
        before = p.setups
        assert m @ p.gauss_newton_hessp(m, m) > 0
        assert p.setups == before
        full, partial = (
            lo.minimize(p.fun_and_grad, m, jac=True, hessp=h)
            for h in (p.hessp, p.gauss_newton_hessp)
        )
        assert (full.success, partial.success) == (True, True)
        assert_allclose(full.x, partial.x, atol=1e-5)

    @pytest.mark.parametrize("m", [0, 1e-11, 1e-7, 1])
    def test_products_near_zero_and_rows_of_any_scale(self, m):
        scale = np.array([1e30, 1])
        p = lo.ReducedProblem(
            lambda u, m: scale * (np.log(u) - m),
            lambda u, m: np.diag(scale / u),
            lambda u, m: -np.diag(scale),
            lambda u, m: (u @ u / 2, u, 0 * m),
            [1.0, 2.0],
        )
        assert_allclose(p.state([m, m]), np.exp(m), rtol=1e-13)
        assert_allclose(p.hessp([m, m], [1, 1]), 2 * np.exp(2 * m), rtol=1e-6)

    def test_a_failed_state_shortens_the_step(self):
        """u² = m has no state for m < 0, where the first step lands."""
        p = lo.ReducedProblem(
            lambda u, m: u * u - m,
            lambda u, m: 2 * u,
            lambda u, m: -1.0,
            lambda u, m: ((u[0] - 0.1) ** 2, 2 * (u - 0.1), [0]),
            [1.0],
        )
        assert lo.minimize(p.fun_and_grad, [0.5], jac=True).x == pytest.approx(0.01)

    def test_counts_do_not_grow_with_the_mesh(self):
        coarse, fine = (conductivity.recover(side)[1] for side in (32, 64))
        assert fine.nit <= coarse.nit + 3
        assert fine.ncg <= 1.3 * coarse.ncg

    def test_a_large_equation_that_is_not_symmetric(self):
        line = sp.diags_array([-1.3, 2.1, -0.7], offsets=[-1, 0, 1], shape=(150, 150))
        a, m = sp.kronsum(line, line, "csr"), np.cos(np.arange(150**2))
        p = lo.ReducedProblem(
            lambda u, m: a @ u - m,
            lambda u, m: a,
            lambda u, m: -sp.eye_array(m.size),
            lambda u, m: (u @ u / 2, u, 0 * m),
            0 * m,
        )
        assert_allclose(a @ (a.T @ p.fun_and_grad(m)[1]), m, atol=1e-11)


class TestRun:
    drift = lo.Model(lambda t, x, p=0: np.roll(x, 1, axis=1) + t * p, None, lambda t, x, a: a)

    def test_it_keeps_every_state_in_its_shape(self):
        assert_array_equal(
            self.drift.run(np.eye(3), 2), [np.roll(np.eye(3), t, 1) for t in range(3)]
        )
        assert_array_equal(self.drift.run(np.eye(3), 0), [np.eye(3)])

    def test_the_model_sees_the_times_and_the_parameters(self):
        states = self.drift.run([[0]], 3, start=5, parameters=[2])
        assert_array_equal(states.ravel(), [0, 10, 22, 36])

    def test_it_gives_the_analysed_trajectory(self):
        _, call = lorenz96.twin(40)
        result = lo.fourdvar(*call, trajectory=True)
        assert_array_equal(call[0].run(result.x, len(result.trajectory) - 1), result.trajectory)

    def test_bad_input_is_named(self):
        with pytest.raises(ValueError, match="steps"):
            self.drift.run(np.eye(3), -1)
        with pytest.raises(ValueError, match="x0"):
            self.drift.run([[np.nan]], 1)
