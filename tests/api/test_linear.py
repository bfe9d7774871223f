import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import largeopt as lo
from largeopt.problems.grids import laplacian

A = laplacian(30, 2)
B = np.random.default_rng(0).normal(size=900)


@pytest.mark.parametrize("precond", [None, "jacobi", "amg", "auto", sp.eye_array(900)])
@pytest.mark.parametrize("form", [sp.coo_matrix, lambda a: a.toarray()])
def test_agrees_with_a_direct_solve(precond, form):
    result = lo.cg(form(A), B, rtol=1e-12, precond=precond)
    assert result.success
    assert result.optimality == pytest.approx(np.linalg.norm(B - A @ result.x), rel=1e-2)
    assert_allclose(result.x, sp.linalg.spsolve(A, B), atol=1e-9)


def test_a_start_at_the_solution_and_a_zero_right_hand_side():
    assert lo.cg(A, B, sp.linalg.spsolve(A, B)).nit == 0
    assert not lo.cg(A, np.zeros(900), B).x.any()


def test_is_judged_by_the_true_residual():
    assert lo.cg(A, B, rtol=1e-20).outcome == "stalled"


def test_limits():
    result = lo.cg(A, B, maxiter=7, precond=None)
    assert (result.outcome, result.nit) == ("iteration_limit", 7)
    assert lo.cg(A, B, time_limit=0).outcome == "time_limit"


def test_an_indefinite_matrix_comes_with_its_proof():
    shifted = A - 0.5 * sp.eye_array(900)
    result = lo.cg(shifted, B)
    assert result.outcome == "unbounded"
    assert result.direction @ shifted @ result.direction <= 0


def test_a_matrix_that_is_not_finite():
    assert lo.cg(np.nan * A, B).outcome == "numerical_error"


def test_bad_shapes():
    with pytest.raises(ValueError, match="A must be square"):
        lo.cg(np.ones((2, 3)), [1, 1])
    with pytest.raises(ValueError, match=r"b must have shape \(900,\)"):
        lo.cg(A, [1, 1])
