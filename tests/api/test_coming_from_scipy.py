"""SciPy's documented arguments, options and fields, with SciPy itself as the witness."""

import re
import warnings

import numpy as np
import pytest
import scipy.optimize as sp
from numpy.testing import assert_allclose

import largeopt as lo
from largeopt import Bounds, LinearConstraint, NonlinearConstraint, rosen, rosen_der, rosen_hess

X0 = [-1.2, 1.0]
SMOOTH = "cg", "bfgs", "newton-cg", "l-bfgs-b", "tnc", "slsqp", "trust-constr", "dogleg"
SMOOTH += "trust-ncg", "trust-exact", "trust-krylov"
LINEAR = "highs", "highs-ds", "highs-ipm", "interior-point", "simplex", "revised simplex"
VALUES = {
    "disp": False,
    "verbose": 0,
    "iprint": -1,
    "maxiter": 999,
    "maxfun": 9999,
    "maxcor": 9,
    "maxls": 20,
    "norm": 2,
    "xrtol": 0,
    "workers": 1,
    "c1": 0.2,
    "c2": 0.4,
    "eta": 0.1,
    "hess_inv0": np.eye(2),
    "maxCGit": -1,
    "subproblem_maxiter": 25,
    "time_limit": 99,
    "initial_trust_radius": 1,
    "max_trust_radius": 99,
    "return_all": True,
}


def documented_options(solver, method):
    text = re.split(r"(?:Options|Parameters)\n-{4,}", sp.show_options(solver, method, disp=False))[
        -1
    ]
    keys = re.findall(r"^(\w+) ?:", re.split(r"\n\w+\n-{4,}", text)[0], re.MULTILINE)
    return {key: VALUES.get(key, 1e-8) for key in keys if key != "unknown_options"}


def bowl(x):
    return (x[0] - 1) ** 2 + (x[1] - 2.5) ** 2 + 1


@pytest.mark.parametrize("bounds", [None, Bounds(-2, 2)], ids=["free", "bounded"])
@pytest.mark.parametrize("method", SMOOTH)
def test_every_documented_option_of_minimize_is_known(method, bounds):
    options = documented_options("minimize", method)
    if method == "trust-constr":  # Its options are laid out in another way.
        options = dict.fromkeys(
            ["gtol", "barrier_tol", "initial_tr_radius", "sparse_jacobian"], 1e-8
        )
    assert options
    given = {"jac": rosen_der, "hess": rosen_hess, "bounds": bounds, "options": options}
    assert_allclose(lo.minimize(rosen, X0, method=method, **given).x, 1, atol=1e-3)


@pytest.mark.parametrize("method", LINEAR)
def test_every_documented_option_of_linprog_is_known(method):
    options = documented_options("linprog", method)
    assert lo.linprog([-1], [[1]], [4], method=method, options=options).fun == pytest.approx(-4)


@pytest.mark.parametrize("method", SMOOTH)
def test_every_field_is_there_or_says_what_to_use(method):
    given = {"method": method, "jac": rosen_der, "hess": rosen_hess}
    with warnings.catch_warnings(action="ignore"):
        theirs = sp.minimize(rosen, X0, **given)
    ours = lo.minimize(rosen, X0, **given)
    for field in theirs.keys() - ours.keys():
        with pytest.raises(AttributeError, match="See "):
            getattr(ours, field)


def test_slsqps_multipliers_are_laid_out_as_scipys():
    if "multipliers" not in sp.minimize(bowl, X0, method="SLSQP"):
        pytest.skip("this SciPy has none")
    constraints = [
        LinearConstraint([1, 1], 0, 1),
        {"type": "ineq", "fun": lambda x, a: a - x[0], "args": np.array([9])},
        NonlinearConstraint(lambda x: x[0] - x[1], 0, 0),
    ]
    ours, theirs = (
        solve(bowl, X0, method="SLSQP", constraints=constraints, tol=1e-12)
        for solve in (lo.minimize, sp.minimize)
    )
    assert ours.success
    assert_allclose(ours.multipliers, theirs.multipliers, atol=1e-5)


@pytest.mark.parametrize("method", ["SLSQP", "TNC"])
def test_ftol_is_absolute_where_scipys_is(method):
    raised = lambda x: rosen(x) + 1e6  # noqa: E731
    result = lo.minimize(raised, X0, jac=rosen_der, method=method, options={"ftol": 1e-6})
    assert_allclose(result.x, 1, atol=1e-2)


def test_a_tolerance_out_of_reach():
    assert lo.minimize(lambda x: rosen(x) + 100, X0, method="L-BFGS-B", tol=1e-12).success
    below = {"type": "ineq", "fun": lambda x: 1 - x.sum()}
    for method in "interior-point", "sqp":
        result = lo.minimize(bowl, X0, method=method, constraints=below, tol=1e-14)
        assert result.outcome == "stalled"
        assert result.nit < 400


def test_the_gtol_of_lm_does_not_pass_small_residuals():
    small = lambda x: 1e-6 * np.array([10 * (x[1] - x[0] ** 2), 1 - x[0]])  # noqa: E731
    assert_allclose(lo.least_squares(small, X0, method="lm", gtol=1e-8).x, 1, atol=1e-6)


@pytest.mark.parametrize(
    "callback",
    [lambda intermediate_result: True, lambda x, state=None: state.nit, lambda *a: a[1].nit],
)
def test_a_callback_of_trust_constr_stops_it_by_its_answer(callback):
    assert lo.minimize(rosen, X0, method="trust-constr", callback=callback).nit == 1


def test_lesser_forms():
    result = lo.minimize(rosen, X0, jac=rosen_der, constraints={})
    assert_allclose(np.diag(result.hess_inv), [0.5, 2.005], rtol=0.1)
    assert result.hess_inv[0, 1] == pytest.approx(1, rel=0.1)
    for bounds in [(np.array([0.0]), np.array([0.5]))] * 2, [(np.array([0.0]), 0.5), (0, None)]:
        assert lo.minimize(rosen, X0, bounds=bounds).x[0] == 0.5
    assert lo.linprog([1], bounds=[[]], integrality=[]).success
    assert lo.least_squares(
        lambda x, a, b: x - a - b, [0.0], args=np.array([1, 2])
    ).x == pytest.approx(3)


@pytest.mark.parametrize(
    ("given", "advice"),
    [
        ({"method": "Nelder-Mead"}, "leave method out"),
        ({"method": "trust_constr"}, 'mean "trust-constr"'),
        ({"method": print}, "use SciPy"),
        ({"constraints": LinearConstraint([1, 1], 0, 1, True)}, "raise EvaluationFailed"),
    ],
)
def test_a_refusal_says_what_to_use(given, advice):
    with pytest.raises((ValueError, TypeError), match=advice):
        lo.minimize(rosen, X0, **given)


def test_slsqp_without_constraints_prints():
    assert "converged" in str(lo.minimize(rosen, [-1.2, 1], method="SLSQP"))


def test_the_state_of_trust_constr_has_its_fields_and_a_numpy_truth_stops_it():
    def callback(intermediate_result):
        return (
            np.float64(intermediate_result.constr_violation) <= intermediate_result.execution_time
        )

    assert lo.minimize(rosen, [-1.2, 1], method="trust-constr", callback=callback).nit == 1


def test_norm_applies_to_tol():
    w = np.linspace(1, 50, 2000)
    given = {"jac": True, "method": "CG", "tol": 1e-3, "options": {"norm": 1}}
    assert np.abs(lo.minimize(lambda x: (w @ x**2 / 2, w * x), w, **given).jac).sum() <= 1e-3


def test_scripts_that_leave_the_method_to_scipy():
    assert lo.minimize(lambda x: rosen(x) + 100, [-1.2, 1], bounds=[(-5, 5)] * 2, tol=1e-9).success
    assert lo.minimize(rosen, [-1.2, 1], options={"hess_inv0": np.eye(2)}).method == "bfgs"
    inverse = lo.minimize(rosen, [-1.2, 1]).hess_inv
    assert inverse.diagonal() == pytest.approx(np.diag(inverse))
    with pytest.warns(lo.OptimizeWarning, match='"name"') as caught:
        lo.minimize(rosen, [0, 0], constraints={"type": "eq", "fun": sum, "name": "balance"})
    assert caught[0].filename == __file__
