"""Problems on which a stop rule is tempted to claim too much."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import rosen, rosen_der, rosen_hess

import largeopt as lo
from largeopt.linalg.spaces.space import Space

METHODS = ["lbfgs", "newton-cg", "trust-ncg"]
START = np.array([-1.2, 1.0])


def second_difference(n):
    return sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n)).tocsr()


def quadratic(matrix, b):
    return lambda x: (x @ (matrix @ x) / 2 - b @ x, matrix @ x - b)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("imbalance", [1.0, 1e-4])
def test_a_floating_membrane_under_a_net_load_has_no_minimum(method, imbalance):
    line = second_difference(10) - sp.diags_array(np.r_[1.0, np.zeros(8), 1.0])
    matrix, load = sp.kronsum(line, line, format="csr"), np.linspace(-1, 1, 100) + imbalance
    result = lo.minimize(quadratic(matrix, load), 0 * load, jac=True, hess=matrix, method=method)
    assert not result.success
    assert result.fun < 0


@pytest.mark.parametrize("span", [1e4, 1e8])
def test_a_variable_in_small_units_does_not_hide_another(span):
    t = np.linspace(0, span, 50)

    def misfit(p):
        decay = np.exp(-p[1] * t)
        r = p[0] * decay - 5 * np.exp(-3 / span * t)
        return r @ r, np.array([2 * r @ decay, -2 * p[0] * r @ (t * decay)])

    with np.errstate(all="ignore"):
        exact = lo.minimize(misfit, [1, 1 / span], jac=True)
        crude = lo.minimize(lambda p: misfit(p)[0], [1, 1 / span], method="newton-cg")
    assert exact.success
    assert exact.x == pytest.approx([5, 3 / span], rel=1e-5)
    assert not crude.success or crude.x == pytest.approx([5, 3 / span], rel=1e-3)


@pytest.mark.parametrize("constant", [0.0, 1e7, 1e12])
def test_a_constant_does_not_turn_a_valley_floor_into_a_minimum(constant):
    result = lo.minimize(lambda x: rosen(x) + constant, 1e3 * START, jac=rosen_der)
    assert result.success
    assert result.x == pytest.approx(1, abs=1e-5)


def test_a_gradient_that_lacks_an_entry_is_found_out():
    pde = lo.problems.reaction_diffusion(12)
    result = lo.minimize(pde.fun, pde.x0, jac=lambda x: np.r_[pde.grad(x)[:-1], 0.0])
    assert result.outcome == "bad_derivative"


def test_a_small_step_along_a_wrong_gradient_is_no_success():
    arguments = {"hess": rosen_hess, "method": "trust-ncg", "options": {"xtol": 1e-8}}
    result = lo.minimize(rosen, START, jac=lambda x: -rosen_der(x), **arguments)
    assert result.outcome == "bad_derivative"


def test_a_minimum_at_infinity_ends_the_run():
    result = lo.minimize(lambda x: np.exp(x).sum(), [1.0, 0.0], jac=np.exp)
    assert result.outcome == "stalled"
    assert "level off" in result.message


def test_an_unstable_state_is_left_on_a_fine_mesh():
    matrix, well = second_difference(5000), 200 / 5000**2

    def allen_cahn(u):
        energy = u @ (matrix @ u) / 2 + well * np.square(u * u - 1).sum() / 4
        return energy, matrix @ u + well * u * (u * u - 1)

    def hess(u):
        return matrix + sp.diags_array(well * (3 * u * u - 1))

    result = lo.minimize(allen_cahn, np.zeros(5000), jac=True, hess=hess, method="trust-ncg")
    assert result.success
    assert np.abs(result.x).max() > 0.9


def test_newton_solves_an_ill_conditioned_beam_in_a_few_steps():
    beam, load = second_difference(300) @ second_difference(300), np.full(300, 1e-9)
    result = lo.minimize(quadratic(beam, load), 0 * load, jac=True, hess=beam)
    assert result.success
    assert result.nit < 10


def test_simple_points_are_told_apart():
    corners = (np.arange(4096)[:, None] >> np.arange(12) & 1) * 2.0
    assert len({Space(12).fingerprinted_copy(x)[1] for x in corners}) == 4096


def test_cg_returns_no_worse_than_its_start():
    singular = second_difference(1000) - sp.diags_array(np.r_[1.0, np.zeros(998), 1.0])
    result = lo.cg(singular, np.ones(1000))
    assert not result.success
    assert result.fun <= 0


def test_errors_of_a_gradient_that_cancel_along_every_step_are_found_out():
    result = lo.minimize(lambda x: (x - 1) @ (x - 1) + x[0] - x[1], [0, 0], jac=lambda x: 2 * x - 2)
    assert result.outcome == "bad_derivative"


def test_a_rise_is_no_small_decrease():
    options = {"step": 1.5, "ftol": 1e-9}
    result = lo.minimize(
        lambda x: (x @ x, 2 * x), [1], jac=True, method="steepest", options=options
    )
    assert not result.success


@pytest.mark.parametrize("has_jac", [True, False])
@pytest.mark.parametrize(
    ("fun", "jac", "outcome"),
    [
        (np.log, lambda x: 1 / x, "unbounded"),
        (lambda x: -1 / x, lambda x: x**-2, "unbounded"),
        (np.sqrt, lambda x: x**-0.5 / 2, "converged"),
        (lambda x: x / x * x, np.ones_like, "converged"),
    ],
)
def test_a_pole_at_a_bound_is_no_minimum(fun, jac, outcome, has_jac):
    with np.errstate(all="ignore"):
        result = lo.minimize(fun, [1.0], jac=jac if has_jac else None, bounds=[(0, None)])
    assert result.outcome == outcome


def test_a_limit_that_cuts_the_estimate_short_leaves_the_best_point():
    steep = {"fun": lambda x: (1e8 * rosen(x), 1e8 * rosen_der(x)), "x0": np.tile(START, 5)}
    whole = lo.minimize(**steep, jac=True)
    result = lo.minimize(**steep, jac=True, options={"maxfun": whole.nfev - 3})
    assert result.outcome == "evaluation_limit"
    assert result.x == pytest.approx(whole.x, abs=1e-5)


def test_a_function_that_levels_off_is_not_called_unbounded():
    result = lo.minimize(
        lambda x: (1 + x[0] ** -2, -2 * x**-3), [1.0], jac=True, bounds=[(1, None)]
    )
    assert result.outcome == "stalled"
    assert "level off" in result.message
