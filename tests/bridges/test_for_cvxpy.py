"""Models from CVXPY's fields of use, against Clarabel."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import largeopt as lo

cp = pytest.importorskip("cvxpy")
TIGHT = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-11)


def portfolio(rng):
    w, factors = cp.Variable(30), rng.normal(size=(30, 5))
    risk = cp.quad_form(w, factors @ factors.T + np.diag(rng.uniform(0.1, 1, 30)))
    return cp.Maximize(rng.random(30) @ w - risk + 7), [cp.sum(w) == 1, w >= 0, w <= 0.15]


def lasso(rng):
    x = cp.Variable(40)
    misfit = cp.sum_squares(rng.normal(size=(25, 40)) @ x - rng.normal(size=25))
    return cp.Minimize(misfit + 2 * cp.norm1(x)), [cp.sum(x) == 1]


def support_vectors(rng):
    w, b, slack = cp.Variable(4), cp.Variable(), cp.Variable(50, nonneg=True)
    margins = cp.multiply(rng.choice([-1, 1], 50), rng.normal(size=(50, 4)) @ w + b)
    return cp.Minimize(cp.sum_squares(w) + cp.sum(slack)), [margins >= 1 - slack]


def transport(rng):
    flow = cp.Variable((5, 7), nonneg=True)
    limits = [flow.sum(axis=1) <= 2 + rng.random(5), flow.sum(axis=0) == 1 + rng.random(7)]
    return cp.Minimize(cp.sum(cp.multiply(rng.random((5, 7)), flow))), limits


def control(rng):
    x, u, step = cp.Variable((3, 16)), cp.Variable((2, 15)), np.eye(3) + rng.normal(0, 0.1, (3, 3))
    dynamics = x[:, 1:] == step @ x[:, :-1] + rng.normal(size=(3, 2)) @ u
    limits = [dynamics, x[:, 0] == [3, -2, 1], cp.abs(u) <= 0.4]
    return cp.Minimize(cp.sum_squares(x) + cp.sum_squares(u)), limits


def chebyshev_fit(rng):
    x = cp.Variable(5, bounds=[-0.1, 0.2])
    return cp.Minimize(cp.norm_inf(rng.normal(size=(40, 5)) @ x - rng.normal(size=40))), []


def unconstrained(rng):
    return cp.Minimize(cp.sum_squares(cp.Variable(3) - rng.random(3))), []


def infeasible_lp(rng):
    objective, limits = transport(rng)
    return objective, [*limits, limits[0].variables()[0] <= 0.1]


def infeasible_qp(rng):
    objective, limits = portfolio(rng)
    return objective, [*limits, limits[0].variables()[0] <= 0.01]


def unbounded_lp(rng):
    x = cp.Variable(4)
    return cp.Maximize(cp.sum(x)), [-rng.random((3, 4)) @ x <= 1]


def unbounded_qp(rng):
    x = cp.Variable(3)
    return cp.Minimize(cp.square(x[0] - x[1]) - x[0] + x[2]), [x >= 0]


def solved(model, solver, **options):
    problem = cp.Problem(*model(np.random.default_rng(1)))
    problem.solve(solver=solver, **options)
    return problem


@pytest.mark.parametrize(
    "model", [portfolio, lasso, support_vectors, transport, control, chebyshev_fit, unconstrained]
)
def test_value_and_duals_agree(model):
    ours, peer = solved(model, lo.cvxpy_solver()), solved(model, cp.CLARABEL, **TIGHT)
    assert ours.status == peer.status == "optimal"
    assert ours.value == pytest.approx(peer.value, rel=1e-7, abs=1e-7)
    assert ours.solution.opt_val == pytest.approx(peer.value, rel=1e-7, abs=1e-7)
    for mine, theirs in zip(ours.constraints, peer.constraints, strict=True):
        assert_allclose(mine.dual_value, theirs.dual_value, atol=2e-4)


@pytest.mark.parametrize("model", [infeasible_lp, infeasible_qp, unbounded_lp, unbounded_qp])
def test_status_agrees(model):
    ours, peer = solved(model, lo.cvxpy_solver()), solved(model, cp.CLARABEL)
    assert ours.status == peer.status == model.__name__[:-3]
    assert ours.value == peer.value


def test_options_limits_and_refusals():
    with pytest.warns(UserWarning, match="inaccurate"):
        problem = solved(lasso, lo.cvxpy_solver(), maxiter=2)
    assert problem.status == "user_limit"
    assert problem.solver_stats.extra_stats.outcome == "iteration_limit"
    x = cp.Variable(2)
    for objective in cp.norm2(x), cp.abs(cp.Variable(integer=True)):
        with pytest.raises(cp.SolverError):
            cp.Problem(cp.Minimize(objective)).solve(solver=lo.cvxpy_solver())
