import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import largeopt as lo
from benchmarks import verdicts

each_method = pytest.mark.parametrize("method", ["short-step", "long-step"])


def polygon(sides, method):
    """Its lowest side is at height −1 around the point (30, −20)."""
    angles = 2 * np.pi * np.arange(sides) / sides + 0.1
    a = np.column_stack([np.cos(angles), np.sin(angles)])
    call = [1, 0.3], a, 1 + a @ [30, -20]
    result = lo.linprog(*call, bounds=(None, None), method=method, options={"keep_path": True})
    return result, scipy.optimize.linprog(*call, bounds=(None, None)).fun


@each_method
def test_the_gap_bound_holds_at_every_iterate(method):
    result, optimum = polygon(9, method)
    path = result.history[np.isfinite(result.history.gap)]
    assert result.success
    assert (path.fun - optimum <= path.gap).all()
    assert (path.optimality <= (1 / 9 if method == "short-step" else 1 / 4)).all()
    assert_allclose(result.path @ [1, 0.3], path.fun)
    assert result.gap == path.gap[-1] < 1e-6


def test_the_short_step_is_the_textbooks():
    history = polygon(9, "short-step")[0].history
    path = history[history.phase == "optimum"]
    assert_allclose(path.gap, 6 * 9 / (5 * path.eta))
    assert_allclose(path.eta[1:] / path.eta[:-1], 1 + 1 / 24)
    assert history[history.phase == "centre"].optimality[-1] <= 1 / 6


def test_short_steps_grow_like_the_root_of_theta_and_long_ones_are_far_fewer():
    thetas = [8, 32, 128]
    short, long = (
        [polygon(theta, m)[0].nit for theta in thetas] for m in ("short-step", "long-step")
    )
    assert np.polyfit(np.log(thetas), np.log(short), 1)[0] == pytest.approx(0.5, abs=0.06)
    assert (10 * np.array(long) < short).all()


@each_method
@settings(max_examples=12)
@given(seed=st.integers(0, 10**6), upper=st.sampled_from([None, 50]))
def test_random_programs_agree_with_scipy(method, seed, upper):
    rng = np.random.default_rng(seed)
    a = rng.normal(size=(rng.integers(1, 12), rng.integers(1, 7)))
    b = a @ rng.uniform(1, 20, a.shape[1]) + rng.random(len(a))
    c = rng.random(a.shape[1]) - a.T @ rng.random(len(a))
    result, peer = (
        lo.linprog(c, a, b, bounds=(0, upper), method=method),
        scipy.optimize.linprog(c, a, b, bounds=(0, upper)),
    )
    assert (result.status, result.method) == (0, method)
    assert result.fun == pytest.approx(peer.fun, rel=1e-7, abs=1e-7)
    assert_allclose(result.ineqlin.marginals, peer.ineqlin.marginals, atol=1e-4)


@each_method
def test_a_maximum_with_ranges_and_an_offset(method):
    program = lo.Program([1, 2], [[1, 1], [1, 3]], [1, None], [4, 6], offset=7, sense="max")
    result = lo.solve(program, method)
    assert result.fun == pytest.approx(12)
    assert_allclose(result.row_dual, [0.5, 0.5], atol=1e-6)


@each_method
def test_what_is_out_of_reach_points_to_the_default(method):
    with pytest.raises(ValueError, match=r"row .* is an equality.*interior-point"):
        lo.linprog([1, 1], A_eq=[[1, 1]], b_eq=[1], method=method)
    with pytest.raises(ValueError, match=r"quadratic.*interior-point"):
        lo.solve(lo.Program([1], Q=[[1]]), method)
    for c, a, b in ([-1, 0], [[-1, 1]], [1]), ([1, 1], [[1, 1], [-1, -1]], [1, -1]):
        result = lo.linprog(c, a, b, method=method)
        assert (result.outcome, "interior-point" in result.message) == ("stalled", True)


@each_method
def test_an_infeasible_program_has_a_certificate(method):
    program = lo.Program([1, 1], [[1, 1], [1, 2]], [None, 5], [1, None])
    result = lo.solve(program, method)
    assert result.outcome == "infeasible"
    assert verdicts.proves_infeasible(program, result.certificate)


class TestAnalyticCentre:
    @pytest.mark.parametrize("n", [1, 3, 300])
    @pytest.mark.parametrize("scale", [1e-8, 1, 1e8])
    def test_of_a_simplex_is_its_centroid(self, n, scale):
        a = sp.vstack([-sp.eye_array(n), np.ones((1, n))])
        result = lo.analytic_center(a, scale * np.eye(n + 1)[n])
        assert result.success
        assert_allclose(result.x, scale / (n + 1), rtol=1e-8)
        assert result.fun == pytest.approx(-(n + 1) * np.log(scale / (n + 1)))

    def test_a_repeated_row_pushes_it_away(self):
        assert lo.analytic_center([[1], [1], [1], [-1]], [1, 1, 1, 0]).x == pytest.approx(0.25)

    @pytest.mark.parametrize(("b", "outcome"), [([1, -2], "infeasible"), ([1, -1], "stalled")])
    def test_of_nothing(self, b, outcome):
        assert lo.analytic_center([[1], [-1]], b).outcome == outcome

    @pytest.mark.parametrize(
        "a", [-np.eye(2), [[1, 0], [-1, 0], [0, 1]], [[1, 0], [-1, 0]], [[1, 2], [-1, -2]]]
    )
    def test_of_an_unbounded_region(self, a):
        assert lo.analytic_center(a, np.ones(len(a))).outcome == "unbounded"
