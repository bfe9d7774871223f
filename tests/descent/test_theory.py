"""Each classical method against what is proven of it."""

import runpy
import sys
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import rosen, rosen_der, rosen_hess

import largeopt as lo
from largeopt import methods as parts
from largeopt.api.intake.methods import LINE_SEARCHES
from largeopt.descent.trust.more_sorensen import more_sorensen
from largeopt.linalg.direct.definite import Factorer, modified_cholesky
from largeopt.linalg.operators import as_operator
from largeopt.linalg.spaces.metric import MetricSpace
from largeopt.linalg.spaces.space import Space

seeds = st.integers(0, 10**6)
BETAS = "fletcher-reeves", "polak-ribiere", "hestenes-stiefel"
DIRECTIONS = "steepest greedy-coordinate cg newton newton-cg bfgs dfp lbfgs".split()  # noqa: SIM905


def with_spectrum(values, seed=0):
    basis = np.linalg.qr(np.random.default_rng(seed).normal(size=(len(values),) * 2))[0]
    return basis * values @ basis.T, basis


def on_quadratic(a, x0, method, given=None, **options):
    return lo.minimize(
        lambda x: (x @ a @ x / 2, a @ x),
        x0,
        jac=True,
        method=method,
        options={"return_all": True, **options},
        **(given or {}),
    )


def convex(x):
    """Least at zero, with third derivatives that do not vanish there."""
    y = x + np.roll(x, 1) / 2
    return np.sum(np.expm1(y) - y), np.expm1(y) + np.roll(np.expm1(y), -1) / 2


def convex_hess(x):
    mix = np.eye(x.size) + np.roll(np.eye(x.size), 1, axis=0) / 2
    return mix.T * np.exp(mix @ x) @ mix


def errors_on_convex(method, **options):
    options |= {"return_all": True, "gtol": 1e-13}
    result = lo.minimize(
        convex, [0.9, -0.4, 0.6], jac=True, hess=convex_hess, method=method, options=options
    )
    return np.linalg.norm(result.allvecs, axis=1)


class TestFirstOrder:
    @given(seeds, st.sampled_from([2.0, 10.0, 300.0]), st.booleans())
    def test_exact_steepest_descent_meets_kantorovichs_bound(self, seed, kappa, has_hess):
        a, basis = with_spectrum(np.linspace(1, kappa, 5), seed)
        bound, worst = ((kappa - 1) / (kappa + 1)) ** 2, basis[:, 0] + basis[:, -1] / kappa
        settings = {"given": {"hess": a} if has_hess else {}, "line_search": "exact", "maxiter": 8}
        values = on_quadratic(a, np.ones(5), "steepest", **settings).history.fun
        assert (values[1:] / values[:-1] <= bound * (1 + 1e-9)).all()
        result = on_quadratic(a, worst, "steepest", **settings)
        assert_allclose(result.history.fun[1:] / result.history.fun[:-1], bound, rtol=1e-6)
        assert not has_hess or result.nfev == result.nit + 1

    def test_a_fixed_step_is_the_textbooks(self):
        a, _ = with_spectrum([1, 2, 4])
        x = on_quadratic(a, np.ones(3), "steepest", step=0.3, maxiter=4).allvecs
        assert_allclose(x[4], np.linalg.matrix_power(np.eye(3) - 0.3 * a, 4) @ x[0])
        diverged = on_quadratic(a, np.ones(3), "steepest", step=0.7)
        assert (diverged.outcome, "diverged" in diverged.message) == ("stalled", True)

    def test_steepest_descent_in_the_hessians_metric_is_newtons_method(self):
        a, _ = with_spectrum([1, 30, 900])
        result = on_quadratic(a, np.ones(3), "steepest", {"metric": a}, line_search="exact")
        assert np.abs(result.allvecs[1]).max() < 1e-7

    def test_greedy_descent_moves_the_steepest_coordinate(self):
        a, _ = with_spectrum([1, 2, 4, 8])
        for x, after in pairwise(
            on_quadratic(a, np.ones(4), "greedy-coordinate", maxiter=9).allvecs
        ):
            assert list(np.flatnonzero(after - x)) == [np.abs(a @ x).argmax()]

    def test_cyclic_descent_is_gauss_seidel(self):
        a, _ = with_spectrum([1, 2, 4, 8])
        x = on_quadratic(a, np.ones(4), "cyclic-coordinate", line_search="exact", maxiter=1).allvecs
        assert_allclose(x[1], -np.linalg.solve(np.tril(a), np.triu(a, 1) @ x[0]), atol=1e-7)

    def test_a_sweep_without_a_gradient_costs_order_n(self):
        result = lo.minimize(lambda x: convex(x)[0], np.ones(60), method="cyclic-coordinate")
        assert result.success
        assert np.abs(result.x).max() < 1e-6
        assert result.nfev < 20 * 60 * result.nit

    @given(seeds, st.integers(2, 8), st.sampled_from([*BETAS, "bfgs", "dfp"]))
    def test_conjugate_directions_end_in_n_steps(self, seed, n, kind):
        a, _ = with_spectrum(np.linspace(1, 30, n), seed)
        method, options = ("cg", {"beta": kind}) if kind in BETAS else (kind, {})
        result = on_quadratic(
            a, np.ones(n), method, {"hess": a}, line_search="exact", maxiter=n, **options
        )
        assert np.abs(result.x).max() < 1e-9

    @pytest.mark.parametrize("beta", BETAS)
    def test_preconditioned_cg_takes_a_step_for_each_distinct_eigenvalue(self, beta):
        scales = np.logspace(0, 2, 9)
        a = scales[:, None] * with_spectrum([1, 2, 5] * 3)[0] * scales
        given = {"hess": a, "precond": np.diag(scales**-2)}
        result = on_quadratic(a, 1 / scales, "cg", given, beta=beta, line_search="exact", maxiter=3)
        assert np.abs(result.x).max() < 1e-10


class TestBlocks:
    def test_the_likelihood_of_em_never_falls(self, monkeypatch, tmp_path):
        monkeypatch.chdir(tmp_path)
        monkeypatch.setenv("MPLBACKEND", "agg")
        monkeypatch.setattr(sys, "argv", ["mixture.py", "400"])
        em = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "mixture.py"))
        assert np.diff(em["likelihoods"]).min() > -1e-10
        assert em["result"].fun == pytest.approx(-em["likelihoods"][-1])
        assert_allclose(em["result"].x[3:6], [-3, 0.5, 4], atol=0.3)

    @pytest.mark.parametrize("has_jac", [True, False])
    def test_some_blocks_may_have_an_update(self, has_jac):
        a, _ = with_spectrum([1, 2, 4, 8])
        method = parts.BlockCoordinate(
            [[0, 1], np.arange(4) > 1],
            [lambda x: -np.linalg.solve(a[:2, :2], a[:2, 2:] @ x[2:]), None],
        )
        result = lo.minimize(
            lambda x: x @ a @ x / 2, np.ones(4), jac=a.dot if has_jac else None, method=method
        )
        assert result.success
        assert np.abs(result.x).max() < 1e-6

    def test_a_wrong_update_is_no_success(self):
        for update, words in (lambda x: x + 1, "not exact"), (lambda x: x / x, "No step"):
            method = parts.BlockCoordinate([slice(None)], [update])
            result = lo.minimize(convex, [2, 2], jac=True, method=method)
            assert (result.outcome, words in result.message) == ("stalled", True)

    def test_blocks_must_cover_x(self):
        with pytest.raises(ValueError, match=r"x\[1\] is in none"):
            lo.minimize(convex, np.ones(3), jac=True, method=parts.BlockCoordinate([[0], [2]]))


class TestOrders:
    @pytest.mark.parametrize(
        ("method", "options"), [("newton", {"step": 1}), ("newton", {}), ("trust-exact", {})]
    )
    def test_newton_has_order_two(self, method, options):
        assert lo.convergence_order(errors_on_convex(method, **options)).q_order == pytest.approx(
            2, abs=0.1
        )

    def test_damped_newton_is_linear(self):
        order = lo.convergence_order(errors_on_convex("newton", step=0.3))
        assert order == pytest.approx((1, 0.7, 0.7), abs=1e-3)

    @pytest.mark.parametrize("method", ["bfgs", "dfp", "trust-sr1", "trust-bfgs"])
    def test_quasi_newton_is_superlinear(self, method):
        logs = np.log10(errors_on_convex(method).clip(1e-16))
        third = logs.size // 3
        assert logs[-1] - logs[-1 - third] < 2 * (logs[third] - logs[0]) < 0
        assert np.diff(logs)[-3:].mean() < -1.3


@pytest.mark.parametrize("search", [name for name in LINE_SEARCHES if name != "fixed"])
@pytest.mark.parametrize("direction", DIRECTIONS)
class TestAnySearchWithAnyDirection:
    def test_every_step_meets_its_rule(self, direction, search):
        options = {"line_search": search, "return_all": True, "maxiter": 25, "gtol": 1e-3}
        result = lo.minimize(
            rosen, [-1.2, 1, 0.5], jac=rosen_der, hess=rosen_hess, method=direction, options=options
        )
        c2 = 0.1 if direction in ("cg", "dfp", "greedy-coordinate") else 0.9
        assert result.line_search == search
        assert result.nit > 5
        for x, after in pairwise(result.allvecs):
            first, last = (rosen_der(end) @ (after - x) for end in (x, after))
            share = (rosen(after) - rosen(x)) / first
            assert first < 0
            assert {
                "exact": abs(last) <= -1e-6 * first and share > 0,
                "goldstein": 0.25 <= share <= 0.75,
                "weak-wolfe": share >= 1e-4 and last >= c2 * first,
                "strong-wolfe": share >= 1e-4 and abs(last) <= -c2 * first,
            }.get(search, share >= 1e-4)

    @pytest.mark.parametrize("lower", [None, 0.2])
    def test_it_converges(self, direction, search, lower):
        bounds = [(lower, None), (None, None), (None, None)]
        call = {"fun": convex, "x0": [2, -1, 1], "jac": True, "bounds": bounds}
        result = lo.minimize(**call, method=direction, options={"line_search": search})
        assert result.success
        assert_allclose(result.x, lo.minimize(**call).x, atol=1e-6)


@pytest.mark.parametrize("method", ["bfgs", "dfp", "lbfgs", "trust-sr1", "trust-bfgs"])
@pytest.mark.parametrize("steps", range(1, 9))
def test_every_update_meets_the_secant_equation(method, steps):
    options = {"maxiter": steps, "return_all": True}
    result = lo.minimize(convex, [2, -1, 1, 3], jac=True, method=method, options=options)
    before, after = result.allvecs[-2:]
    s, y = after - before, convex(after)[1] - convex(before)[1]
    assert_allclose(
        *((result.hess @ s, y) if "hess" in result else (result.hess_inv @ y, s)),
        rtol=1e-8,
        atol=1e-12,
    )


@pytest.mark.parametrize(
    "method", ["bfgs", "dfp", "trust-sr1", "trust-bfgs", "newton", "trust-exact"]
)
def test_a_dense_method_refuses_a_large_problem(method):
    with pytest.raises(ValueError, match=r"at most 5,000.*(lbfgs|newton-cg)"):
        lo.minimize(convex, np.ones(5001), jac=True, method=method)


class TestIndefinite:
    @pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
    @pytest.mark.parametrize("case", ["any", "hard", "nearly hard", "no gradient", "metric"])
    @given(seed=seeds)
    def test_the_trust_step_is_optimal(self, form, case, seed):
        rng = np.random.default_rng(seed)
        n, radius = rng.integers(2, 12), 10 ** rng.uniform(-2, 2)
        values = np.sort(rng.normal(rng.choice([0, 3]), size=n))
        (h, basis), parts_of_g = with_spectrum(values, seed), rng.normal(size=n)
        parts_of_g[0] *= {"hard": 0, "nearly hard": 1e-9}.get(case, 1)
        g = basis @ parts_of_g * (case != "no gradient")
        m = with_spectrum(np.linspace(1, 9, n), seed + 1)[0] if case == "metric" else np.eye(n)
        space = MetricSpace(n, form(m)) if case == "metric" else Space(n)
        p, lam = more_sorensen(space, Factorer(), as_operator(form(h), "h"), g, radius, 1e-12)
        length = np.sqrt(p @ m @ p)
        assert lam >= 0
        assert length <= radius * (1 + 1e-9)
        assert lam * (radius - length) <= 1e-8 * radius * (1 + lam)
        assert np.linalg.eigvalsh(h + lam * m)[0] >= -1e-9
        assert np.linalg.norm((h + lam * m) @ p + g) <= 1e-5 * (np.linalg.norm(g) + lam * radius)

    @given(seeds, st.booleans())
    def test_modified_cholesky_adds_a_bounded_diagonal(self, seed, definite):
        h, _ = with_spectrum(np.random.default_rng(seed).uniform(1 if definite else -5, 5, 7), seed)
        inverse = modified_cholesky(h)
        added = (inverse.lower @ inverse.lower.T)[np.ix_(*[np.argsort(inverse.order)] * 2)] - h
        assert_allclose(
            added, np.diag(np.diag(added).clip(0, 0 if definite else 49 * 5)), atol=1e-12
        )
        assert_allclose((h + added) @ inverse.times(np.ones(7)), 1, atol=1e-6)

    @pytest.mark.parametrize("x0", [0.0, 0.01])
    @pytest.mark.parametrize(
        ("method", "form"),
        [
            ("newton", np.diag),
            ("newton", sp.diags_array),
            (parts.Descent(parts.Newton("gill-murray-wright")), np.diag),
            ("trust-exact", np.diag),
            ("trust-exact", sp.diags_array),
        ],
    )
    def test_a_maximum_is_left(self, method, form, x0):
        result = lo.minimize(
            lambda x: (np.sum((x * x - 1) ** 2) / 4, x**3 - x),
            np.full(3, x0),
            jac=True,
            hess=lambda x: form(3 * x * x - 1),
            method=method,
        )
        assert result.success
        assert_allclose(np.abs(result.x), 1)

    @pytest.mark.parametrize("method", ["newton", "trust-exact"])
    def test_a_large_sparse_hessian_stays_sparse(self, method):
        p = lo.problems.minimal_surface(90)
        result = lo.minimize(p.fun_and_grad, p.x0, jac=True, hess=p.hess, method=method)
        assert result.success
        assert result.nit < 40


@pytest.mark.parametrize(
    "build",
    [
        lambda: parts.Armijo(interpolation="quartic"),
        lambda: parts.Goldstein(0.6),
        lambda: parts.WeakWolfe(0.5, 0.4),
        lambda: parts.FixedStep(0),
        lambda: parts.ConjugateGradient("dai-yuan"),
        lambda: parts.Descent(parts.Steepest),
        lambda: parts.Descent(parts.Steepest(), "armijo"),
        lambda: parts.TrustRegion(parts.Bfgs()),
        lambda: parts.BlockCoordinate([[0], [1]], [None]),
    ],
)
def test_bad_settings_are_refused_at_once(build):
    with pytest.raises((ValueError, TypeError), match="must"):
        build()
