"""Warm starts, degenerate starts, and starts on a saddle."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint, NonlinearConstraint, brentq
from scipy.special import softmax, xlogy

import largeopt as lo
from largeopt.problems import elliptic_control
from tests.constrained.test_constrained import hs71, solved

METHODS = [None, "interior-point", "sqp"]


class TestWarm:
    @pytest.mark.parametrize("method", METHODS)
    def test_the_same_problem_takes_no_step(self, method):
        p = elliptic_control(30)
        again = solved(p, method, start=solved(p))
        assert (again.outcome, again.nit) == ("converged", 0)

    @pytest.mark.parametrize(
        ("method", "share"), [(None, 0.3), ("sqp", 0.3), ("interior-point", 0.9)]
    )
    def test_continuation(self, method, share):
        first, p = solved(elliptic_control(30)), elliptic_control(30, cost=0.95e-3)
        cold, warm = solved(p), solved(p, method, start=first)
        assert warm.success
        assert warm.fun == pytest.approx(cold.fun, rel=1e-9)
        assert warm.nit <= share * cold.nit

    @pytest.mark.parametrize("method", METHODS)
    def test_a_result_from_another_mesh_leaves_x0(self, method):
        p = elliptic_control(12)
        warm = solved(p, method, start=solved(elliptic_control(6)))
        assert warm.success
        assert warm.fun == pytest.approx(solved(p).fun, rel=1e-8)

    @pytest.mark.parametrize("known", [0, 1, 2])
    @pytest.mark.parametrize("method", [*METHODS, "SLSQP", "trust-constr"])
    def test_a_bound_that_has_moved_past_the_last_answer(self, method, known):
        first = lo.minimize(**hs71(known), method=method)
        moved = {"bounds": (1.2, 4.5), "method": method}
        warm = lo.minimize(**hs71(known) | moved, start=first)
        assert warm.success
        assert_allclose(warm.x, lo.minimize(**hs71(known) | moved).x, atol=1e-5)

    def test_a_constraint_that_has_been_added(self):
        given = hs71(2)
        given["constraints"] = [given["constraints"], LinearConstraint([0, 1, 0, 0], ub=4.5)]
        result = lo.minimize(**given, start=lo.minimize(**hs71(2)))
        assert result.success
        assert result.x[1] == pytest.approx(4.5)

    def test_without_constraints_it_gives_the_point(self):
        first = lo.minimize(lo.rosen, [-1.2, 1], jac=lo.rosen_der)
        assert lo.minimize(lo.rosen, [-1.2, 1], jac=lo.rosen_der, start=first).nit <= 2

    def test_a_point_alone_is_refused(self):
        with pytest.raises(TypeError, match="goes in x0"):
            lo.minimize(lo.rosen, [0, 0], start=np.ones(2))


@pytest.mark.parametrize("method", METHODS)
class TestDegenerate:
    @pytest.mark.filterwarnings("ignore:overflow encountered in reduce")
    @pytest.mark.parametrize("n", [2, 5, 20, 60])
    def test_a_product_from_zero(self, method, n):
        product = NonlinearConstraint(np.prod, 1, 1)
        result = lo.minimize(lambda x: x @ x, np.zeros(n), method=method, constraints=product)
        assert result.success
        assert_allclose(abs(result.x), 1, atol=1e-5)

    @pytest.mark.parametrize("has_gradient", [False, True])
    @pytest.mark.parametrize("first", [0, 1])
    def test_maximum_entropy_from_a_corner(self, method, first, has_gradient):
        faces = np.linspace(1, 6, 50)
        answer = softmax(faces * brentq(lambda t: softmax(t * faces) @ faces - 4.5, 0, 5))
        with np.errstate(divide="ignore"):
            result = lo.minimize(
                lambda x: xlogy(x, x).sum(),
                first * np.eye(50)[0],
                method=method,
                jac=(lambda x: np.log(x) + 1) if has_gradient else None,
                bounds=(0, None),
                constraints=LinearConstraint([np.ones(50), faces], [1, 4.5], [1, 4.5]),
            )
        assert result.success
        assert_allclose(result.x, answer, rtol=1e-3)

    @pytest.mark.parametrize("n", [40, 1500])
    def test_a_saddle_at_any_size(self, method, n):
        """On the sphere each axis is stationary, and only that of the least weight is a minimum."""
        weights = np.append([1.0, 2.0], np.linspace(3, 4, n - 2))
        sphere = NonlinearConstraint(
            lambda x: x @ x, 1, 1, lambda x: 2 * x, lambda x, v: 2 * v[0] * sp.eye_array(n)
        )
        result = lo.minimize(
            lambda x: (weights @ x**2, 2 * weights * x),
            np.eye(1, n, 1)[0],
            method=method,
            jac=True,
            hess=sp.diags_array(2 * weights),
            constraints=sphere,
        )
        assert result.success
        assert result.fun == pytest.approx(1)
