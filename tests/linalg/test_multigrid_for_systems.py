import numpy as np
import pyamg
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.sparse.linalg import spsolve

import largeopt as lo
from benchmarks.meshes import problems
from largeopt.linalg.multigrid.classical import STRENGTH, interpolation
from largeopt.linalg.multigrid.nodes import find_nodes
from largeopt.problems.grids import laplacian


def system(problem):
    return problem.hess(problem.x0), -problem.fun_and_grad(problem.x0)[1]


@pytest.fixture(scope="module")
def bar():
    problem = problems.elasticity(8)
    return *system(problem), problem.near_null


@pytest.mark.parametrize("dimension", [2, 3])
def test_rigid_motions_keep_every_distance(dimension):
    points = np.random.default_rng(0).normal(size=(9, dimension)) + 1e4
    modes = lo.rigid_body_modes(points)
    moves = modes.reshape(9, dimension, -1)
    stretches = np.einsum("id,idk->ik", points[1:] - points[0], moves[1:] - moves[0])
    assert_allclose(stretches, 0, atol=1e-10)
    assert np.linalg.matrix_rank(modes) == 3 * (dimension - 1)


@pytest.mark.slow
def test_the_rotations_that_are_found_do_nearly_as_well_as_the_true_ones(bar):
    matrix, load, modes = bar
    given, found, without = (
        lo.cg(matrix, load, precond="amg", near_null=vectors)
        for vectors in (modes, None, modes[:, :3])
    )
    assert_allclose(found.x, spsolve(matrix, load), atol=1e-7 * abs(given.x).max())
    assert found.ncg <= 1.4 * given.ncg < 0.7 * without.ncg


def by_field(n):
    return np.arange(n).reshape(-1, 3).T.ravel()


def shuffled_nodes(n):
    return np.random.default_rng(0).permutation(np.arange(n).reshape(-1, 3)).ravel()


def on_rollers(n):
    return np.setdiff1d(np.arange(n), np.arange(2, n, 27))


@pytest.mark.parametrize("numbering", [by_field, shuffled_nodes, on_rollers])
def test_nodes_are_found_in_any_numbering(bar, numbering):
    matrix, load, _ = bar
    kept = numbering(load.size)
    result = lo.cg(matrix[kept][:, kept], load[kept], precond="amg")
    assert "nodes of 3" in result.precond_reason
    assert result.success
    assert result.ncg < 50


@pytest.mark.parametrize("build", [problems.elasticity, problems.neo_hookean])
def test_two_nodes_are_not_taken_for_one(build):
    assert find_nodes(system(build(5))[0]).size == 3


@pytest.mark.parametrize("build", [problems.jumps, problems.plate, problems.anisotropic])
def test_auto_factors_where_multigrid_is_in_doubt(build, monkeypatch):
    monkeypatch.delattr("largeopt.linalg.multigrid.cycle.Multigrid._coarsen")
    matrix, load = system(build(40))
    assert find_nodes(matrix).size == 1
    result = lo.cg(matrix, load, rtol=1e-6)
    assert (result.outcome, result.precond) == ("converged", "cholesky")
    assert "multigrid" in result.precond_reason
    assert result.precond_reason in str(result)


def test_contact_takes_few_newton_steps(bar):
    matrix, load, _ = bar
    floor = np.tile([-np.inf, -np.inf, spsolve(matrix, load).min() / 4], load.size // 3)
    result = lo.minimize(
        lambda u: (u @ matrix @ u / 2 - load @ u, matrix @ u - load),
        0 * load,
        jac=True,
        hess=matrix,
        bounds=lo.Bounds(floor, np.inf),
        precond="amg",
    )
    assert result.success
    assert result.nit <= 15
    assert (result.bound_multipliers > 0).any()


def test_a_few_negative_eigenvalues_leave_multigrid_to_minres():
    result = lo.minres(laplacian(100, 2) - 0.003 * sp.eye_array(10_000), np.ones(10_000))
    assert (result.outcome, result.precond) == ("converged", "amg")
    assert result.ncg < 60


def test_pyamgs_compiled_routines_do_what_its_public_functions_do():
    edges = sp.triu(laplacian(20, 2), 1).tocsr()
    edges.data *= np.random.default_rng(0).lognormal(size=edges.nnz)
    matrix = sp.csr_array(sp.csgraph.laplacian(-edges - edges.T) + 1e-3 * sp.eye_array(400))
    strong = pyamg.strength.classical_strength_of_connection(matrix, STRENGTH, norm="min")
    splitting = pyamg.classical.split.RS(strong, second_pass=True)
    public = pyamg.classical.interpolate.direct_interpolation(matrix, strong, splitting)
    assert_allclose(interpolation(matrix).toarray(), public.toarray())


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"near_null": np.ones((7, 2))}, "a row for each of the 9"),
        ({"near_null": np.zeros(9)}, "not zero"),
        ({"near_null": np.ones(9), "precond": "jacobi"}, "is for multigrid"),
    ],
)
def test_bad_vectors_are_refused(given, message):
    with pytest.raises(ValueError, match=message):
        lo.cg(np.eye(9), np.ones(9), **given)
