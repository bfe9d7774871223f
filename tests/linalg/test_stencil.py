import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import largeopt as lo
from largeopt.linalg.krylov.stencil import as_stencil
from largeopt.linalg.operators import as_operator
from largeopt.problems.grids import laplacian


@pytest.mark.parametrize(
    "problem", [lo.problems.minimal_surface(301), lo.problems.reaction_diffusion(45, dim=3)]
)
def test_has_the_products_of_its_matrix(problem):
    matrix, (x, out) = (
        problem.hess(problem.x0),
        np.random.default_rng(0).random((2, problem.x0.size)),
    )
    assert as_stencil(as_operator(matrix, "A")).quadratic_form(x, out) == pytest.approx(
        x @ matrix @ x
    )
    assert_allclose(out, matrix @ x, atol=1e-13)


@pytest.mark.parametrize(("rows", "columns"), [([3, 900], [900, 3]), ([7], [8])])
def test_one_stray_or_unsymmetric_entry_rules_it_out(rows, columns):
    stray = sp.coo_array((np.ones(len(rows)) / 2, (rows, columns)), shape=(10_000, 10_000))
    assert as_stencil(as_operator(laplacian(100, 2) + stray, "A")) is None


def test_a_long_solve_is_right_after_repacking():
    matrix, b = laplacian(300, 2), np.ones(90_000)
    expected, _ = sp.linalg.cg(matrix, b, maxiter=60)
    assert_allclose(lo.cg(matrix, b, precond=None, maxiter=60).x, expected, rtol=1e-9)
