import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from largeopt.linalg.krylov.cg import ConjugateGradients
from largeopt.linalg.krylov.solve import Stop, System
from largeopt.linalg.operators import OpaqueOperator, as_operator
from largeopt.linalg.precond.kinds import jacobi
from largeopt.linalg.spaces.metric import MetricSpace
from largeopt.linalg.spaces.space import Space
from largeopt.problems.grids import laplacian


def solved(matrix, b, precond=None, space=None, steps=500, radius=np.inf):
    tolerance = 1e-10 * np.linalg.norm(b)
    operator = as_operator(matrix, "A")
    cg = ConjugateGradients(System(space or Space(b.size), operator, b, tolerance, steps, radius))
    cg.run(precond)
    return cg


def test_ends_in_as_many_steps_as_there_are_eigenvalues():
    cg = solved(sp.diags_array(np.repeat([1.0, 2, 5, 9], 25)), np.ones(100))
    assert (cg.stop, cg.steps) == (Stop.CONVERGED, 4)


@pytest.mark.parametrize("side", [20, 300], ids=["compiled whole", "threaded"])
def test_sparse_and_opaque_follow_scipys_iterates(side):
    rng = np.random.default_rng(0)
    matrix = laplacian(side, 2) + sp.diags_array(rng.uniform(0, 1, side**2))
    b, weights = rng.normal(size=side**2), 1 / matrix.diagonal()
    expected, _ = sp.linalg.cg(matrix, b, M=sp.diags_array(weights), maxiter=10, rtol=0)
    opaque = OpaqueOperator(matrix.shape, "A", matrix.dot)
    for operator in (matrix, opaque):
        for precond in (
            jacobi(as_operator(matrix, "A")),
            as_operator(sp.diags_array(weights), "P"),
        ):
            assert_allclose(solved(operator, b, precond, steps=10).x, expected, atol=1e-12)


@given(st.integers(0, 10**6), st.floats(0.01, 10), st.floats(-1, 1), st.booleans())
def test_a_truncated_step_is_inside_and_beats_the_cauchy_point(seed, radius, shift, with_metric):
    rng = np.random.default_rng(seed)
    root, b = rng.normal(size=(8, 8)), rng.normal(size=8)
    matrix = root @ root.T / 8 + shift * np.eye(8)
    weights = rng.uniform(0.1, 10, 8) if with_metric else np.ones(8)
    space = MetricSpace(8, sp.diags_array(weights)) if with_metric else Space(8)

    cg = solved(sp.csr_array(matrix), b, space.riesz, space, radius=radius)

    def decrease(x):
        return b @ x - x @ matrix @ x / 2

    norm, steepest = np.sqrt(weights @ cg.x**2), b / weights
    assert norm <= radius if cg.stop == Stop.CONVERGED else norm == pytest.approx(radius)
    assert cg.decrease == pytest.approx(decrease(cg.x))
    lengths = np.linspace(0, radius, 50) / np.sqrt(weights @ steepest**2)
    assert cg.decrease >= max(decrease(t * steepest) for t in lengths) - 1e-12


def test_negative_curvature_gives_its_direction():
    matrix, b = sp.diags_array([3.0, 2, -1]), np.array([1, 1, 0.1])
    cg = solved(matrix, b)
    assert cg.stop == Stop.NEGATIVE_CURVATURE
    assert cg.curvature == pytest.approx(cg.direction @ matrix @ cg.direction)
    assert cg.curvature < 0 < b @ cg.direction
