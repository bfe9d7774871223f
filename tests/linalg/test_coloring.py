import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import largeopt as lo
from largeopt.linalg.sparse.coloring import SubstitutionColoring, SymmetricColoring
from largeopt.problems.grids import laplacian


@pytest.mark.parametrize("kind", [SymmetricColoring, SubstitutionColoring])
@given(st.integers(0, 10**6), st.integers(1, 40), st.floats(0, 0.3), st.integers(0, 2))
def test_recovers_any_symmetric_matrix_from_its_triangle(kind, seed, n, density, dense_rows):
    rng = np.random.default_rng(seed)
    upper = rng.normal(size=(n, n)) * (rng.random((n, n)) < density)
    upper[:dense_rows] = rng.normal(size=n)
    matrix = np.triu(upper) + np.triu(upper).T
    recovered = kind(sp.csr_array(np.triu(upper))).matrix(matrix.dot, rng.uniform(1, 2, n))
    assert_allclose(recovered.toarray(), matrix, atol=1e-13)


def test_few_colours_for_a_grid_and_for_an_arrow():
    assert SymmetricColoring(laplacian(50, 2)).count <= 7
    arrow = sp.coo_array((np.ones(5000), (np.zeros(5000, int), np.arange(5000))), (5000, 5000))
    assert SymmetricColoring(arrow.tocsr()).count == 2


@pytest.mark.parametrize("with_products", [False, True])
def test_a_pattern_is_enough_for_multigrid(with_products):
    problem = lo.problems.minimal_surface(60)
    arguments = {"fun": problem.fun_and_grad, "x0": problem.x0, "jac": True}
    exact = lo.minimize(**arguments, hess=problem.hess)
    hessp = (lambda x, p: problem.hess(x) @ p) if with_products else None
    result = lo.minimize(**arguments, hessp=hessp, hess_sparsity=problem.hess(problem.x0))
    assert (result.outcome, result.precond) == ("converged", "amg")
    assert result.nit <= exact.nit + 1
    assert_allclose(result.x, exact.x, atol=1e-7)
