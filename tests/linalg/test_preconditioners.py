import numpy as np
import pytest
import scipy.sparse as sp

import largeopt as lo
from largeopt.linalg.krylov.cg import ConjugateGradients
from largeopt.linalg.krylov.solve import System
from largeopt.linalg.multigrid.cycle import Multigrid
from largeopt.linalg.multigrid.galerkin import galerkin
from largeopt.linalg.multigrid.smoother import Indefinite
from largeopt.linalg.operators import as_operator
from largeopt.linalg.precond.kept import KeptMultigrid
from largeopt.linalg.spaces.space import Space
from largeopt.problems.grids import laplacian


def graph_laplacian(tails, heads, weights, n):
    edges = sp.coo_array((weights, (tails, heads)), shape=(n, n))
    return sp.csgraph.laplacian(edges + edges.T).tocsr()


def rough_diffusion(side):
    edges = sp.triu(laplacian(side, 2), 1).tocoo()
    weights = np.random.default_rng(0).lognormal(sigma=2, size=edges.nnz)
    return graph_laplacian(edges.row, edges.col, weights, side**2)


@pytest.fixture
def builds(monkeypatch):
    """One entry for each hierarchy that is built."""
    built, build = [], Multigrid.__init__
    monkeypatch.setattr(Multigrid, "__init__", lambda *given: built.append(1) or build(*given))
    return built


@pytest.mark.parametrize("side", [20, 300], ids=["one block", "several blocks"])
def test_the_cycle_is_symmetric_and_positive(side):
    cycle = Multigrid(as_operator(rough_diffusion(side) + 1e-3 * sp.eye_array(side**2), "A"))
    u, v = np.random.default_rng(1).normal(size=(2, side**2))
    assert u @ (cycle @ v) == pytest.approx(v @ (cycle @ u), rel=1e-9)
    assert u @ (cycle @ u) > 0


@pytest.mark.parametrize(("size", "entries"), [(40, 3), (300, 40), (70_000, 2)])
def test_the_coarse_matrix_is_scipys_product(size, entries):
    a = sp.random_array((size, size), density=entries / size, format="csr", rng=0)
    p = sp.random_array((size, size // 2), density=2 * entries / size, format="csr", rng=1)
    coarse = galerkin(p.T.tocsr(), a, p, np.inf)
    assert coarse.has_sorted_indices
    assert abs(coarse - p.T @ a @ p).max() <= 1e-14 * coarse.max()
    assert galerkin(p.T.tocsr(), a, p, size / 10) is None


def test_a_kept_hierarchy_follows_a_matrix_that_has_grown():
    matrix, b = laplacian(50, 2), np.ones(2500)
    before = (cycle := Multigrid(as_operator(matrix, "A"))) @ b
    cycle.follow(as_operator(8 * matrix, "A"))
    np.testing.assert_allclose(cycle @ b, before / 8)


@pytest.mark.parametrize(("side", "dim"), [(40, 2), (300, 2), (30, 3)])
def test_multigrid_counts_do_not_grow(side, dim):
    result = lo.cg(laplacian(side, dim), np.ones(side**dim))
    assert (result.outcome, result.precond) == ("converged", "amg")
    assert result.ncg <= 18


def test_a_singular_matrix_with_rough_coefficients():
    matrix = rough_diffusion(100)
    result = lo.cg(matrix, matrix @ np.linspace(0, 1, 10_000), precond="amg")
    assert (result.outcome, result.precond) == ("converged", "amg")
    assert result.ncg <= 30


def test_auto_builds_nothing_where_jacobi_is_quick(builds):
    result = lo.cg(laplacian(100, 2) + sp.eye_array(10_000), np.ones(10_000))
    assert (result.outcome, result.precond, builds) == ("converged", "jacobi", [])


def test_a_graph_that_fills_in_falls_back():
    tails, heads = np.random.default_rng(0).integers(20_000, size=(2, 100_000))
    matrix = graph_laplacian(tails, heads, np.ones(100_000), 20_000) + 1e-6 * sp.eye_array(20_000)
    result = lo.cg(matrix, matrix @ np.arange(20_000.0), precond="amg")
    assert (result.outcome, result.precond) == ("converged", "jacobi")


def test_multigrid_that_does_not_help_loses_the_race(monkeypatch):
    monkeypatch.setattr("largeopt.linalg.precond.automatic.CALL_TIME", 1e12)
    # Random signs keep the spectrum, but the smooth vectors are no longer near constants.
    signs = sp.diags_array(np.random.default_rng(0).choice([-1.0, 1.0], 22_500))
    matrix = signs @ laplacian(150, 2) @ signs
    result = lo.cg(matrix, signs @ np.ones(22_500))
    assert (result.outcome, result.precond) == ("converged", "jacobi")


def plate(side):
    return (laplacian(side, 2) @ laplacian(side, 2)).tocsr()


@pytest.mark.parametrize("matrix", [laplacian(5000, 1), plate(100)], ids=["band", "plate"])
def test_auto_factors_where_that_wins(matrix):
    result = lo.cg(matrix, matrix @ np.linspace(0, 1, matrix.shape[0]) ** 0.5, rtol=1e-12)
    assert (result.outcome, result.precond) == ("converged", "cholesky")
    assert result.ncg < 200


def test_auto_goes_on_iterating_if_the_factor_does_not_fit(monkeypatch):
    monkeypatch.setattr("largeopt.linalg.memory.ALWAYS_FITS", 0)
    monkeypatch.setattr("largeopt.linalg.memory.available_memory", lambda: 0)
    result = lo.cg(laplacian(2000, 1), np.ones(2000))
    assert (result.outcome, result.precond) == ("converged", "amg")


@pytest.mark.parametrize("method", ["lbfgs", "newton-cg", "trust-ncg"])
@pytest.mark.parametrize("problem", [lo.problems.minimal_surface(30), lo.problems.rosenbrock(20)])
def test_cholesky_serves_convex_and_indefinite_hessians(method, problem):
    arguments = {"jac": True, "hess": problem.hess, "method": method, "precond": "cholesky"}
    result = lo.minimize(problem.fun_and_grad, problem.x0, **arguments)
    assert (result.outcome, result.precond) == ("converged", "cholesky")
    assert np.abs(problem.grad(result.x)).max() < 1e-4


def test_an_indefinite_matrix_is_refused():
    with pytest.raises(Indefinite):
        Multigrid(as_operator(laplacian(50, 2) - 0.05 * sp.eye_array(2500), "A"))


@pytest.mark.parametrize("method", ["newton-cg", "trust-ncg"])
@pytest.mark.parametrize("precond", ["auto", "amg"])
def test_a_problem_that_starts_indefinite_ends_on_multigrid(method, precond):
    stiffness, well = laplacian(80, 2), 0.02

    def allen_cahn(u):
        energy = u @ stiffness @ u / 2 + well * np.sum((u * u - 1) ** 2) / 4
        return energy, stiffness @ u + well * (u**3 - u)

    result = lo.minimize(
        allen_cahn,
        np.full(6400, 0.01),
        jac=True,
        method=method,
        precond=precond,
        hess=lambda u: stiffness + sp.diags_array(well * (3 * u * u - 1)),
    )
    assert (result.outcome, result.precond) == ("converged", "amg")
    assert result.x.min() > 0


def test_one_hierarchy_serves_a_mildly_nonlinear_problem(builds):
    problem = lo.problems.reaction_diffusion(100)
    assert lo.minimize(problem.fun_and_grad, problem.x0, jac=True, hess=problem.hess).success
    assert len(builds) == 1


def test_a_hierarchy_that_has_gone_stale_is_rebuilt(builds):
    preconditioning = KeptMultigrid()
    for matrix in (laplacian(60, 2), rough_diffusion(60) + 1e-3 * sp.eye_array(3600)):
        space, b = Space(3600), np.ones(3600)
        quadratic = System(space, as_operator(matrix, "A"), b, 1e-6, 1000)
        cg = ConjugateGradients(quadratic)
        preconditioning.solve(cg, b)
    assert len(builds) == 2
    assert cg.steps < 60


@pytest.mark.parametrize("method", ["lbfgs", "newton-cg"])
def test_a_users_preconditioner_that_is_not_definite_is_set_aside(method):
    problem = lo.problems.reaction_diffusion(5)
    with pytest.warns(RuntimeWarning, match="precond is not positive definite"):
        result = lo.minimize(
            problem.fun_and_grad, problem.x0, jac=True, method=method, precond=-np.eye(25)
        )
    assert result.success
