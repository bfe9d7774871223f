import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.sparse.linalg import LinearOperator, spsolve

import largeopt as lo
from largeopt.linalg.operators import OpaqueOperator
from largeopt.linalg.recovery.peeling import Peeling
from largeopt.linalg.recovery.sparse import Recovery
from largeopt.problems.grids import laplacian

GRID = laplacian(60, 2).tocsr()
N = GRID.shape[0]


class Counted(LinearOperator):
    def __init__(self, product, n=N):
        super().__init__(float, (n, n))
        self.product, self.count = product, 0

    def _matvec(self, x):
        self.count += 1
        return self.product(x)


def probed(recovery, matrix, noise=0.0):
    rng, sizes = np.random.default_rng(0), abs(matrix)

    def product(x):
        return matrix @ x + noise * (sizes @ abs(x)) * rng.uniform(-1, 1, matrix.shape[0])

    return recovery.probed(OpaqueOperator(matrix.shape, "A", product), lambda: None)


def recovered(matrix, is_symmetric, noise=0.0):
    recovery = Recovery(is_symmetric)
    operator = probed(recovery, matrix, noise)
    assert recovery.search(operator, operator.entries_per_row(), None)
    return recovery


def error(recovery, matrix):
    """The largest, relative to the diagonal entries in its row and column."""
    scale = sp.diags_array(abs(matrix.diagonal()) ** -0.5)
    return abs(scale @ (recovery.latest.matrix.matrix - matrix) @ scale).max()


@given(st.integers(0, 1000), st.integers(500, 900), st.integers(500, 900), st.integers(1, 12))
def test_any_sparse_matrix_is_recovered(seed, m, n, entries):
    matrix = sp.random_array((m, n), density=entries / n, format="csr", rng=seed)
    assert abs(recovered(matrix, False).latest.matrix.matrix - matrix).max() < 1e-9
    square = matrix[:500, :500] + matrix[:500, :500].T
    assert abs(recovered(square, True).latest.matrix.matrix - square).max() < 1e-9


@pytest.mark.parametrize("is_symmetric", [True, False])
@pytest.mark.parametrize("noise", [1e-10, 1e-7])
def test_noisy_products_give_the_pattern(is_symmetric, noise):
    recovery = recovered(GRID, is_symmetric, noise)
    assert recovery.latest.matrix.matrix.nnz == GRID.nnz
    assert error(recovery, GRID) < 10 * noise
    assert not recovery.latest.is_exact


def test_unknowns_of_unlike_units():
    units = sp.diags_array(10.0 ** np.random.default_rng(0).choice([-3, 0, 3], N))
    matrix = (units @ GRID @ units).tocsr()
    assert error(recovered(matrix, True), matrix) < 1e-6


def test_a_dense_row_comes_by_symmetry():
    border = sp.csr_array(np.linspace(1, 2, N)[None])
    arrow = sp.block_array([[GRID, border.T], [border, [[3.0]]]], format="csr")
    recovery = recovered(arrow, True)
    assert error(recovery, arrow) < 1e-10
    assert recovery.coloring.count <= 6


@pytest.mark.parametrize("is_symmetric", [True, False])
def test_a_misread_row_is_read_again(monkeypatch, is_symmetric):
    """It happens to about one row in a million. Without its diagonal, multigrid cannot serve."""
    as_read = Peeling.matrix

    def misread(self):
        matrix = as_read(self).tolil()
        matrix[700, 700], matrix[700, 9] = 0.0, float(not is_symmetric)
        return matrix.tocsr()

    monkeypatch.setattr(Peeling, "matrix", misread)
    assert error(recovered(GRID, is_symmetric), GRID) < 1e-9


def test_a_refill_takes_in_a_few_new_entries_and_refuses_many():
    # In small blocks, a new entry spoils few rows whatever the colouring.
    blocks = sp.block_diag([laplacian(3, 2)] * (N // 9), "csr")
    recovery = recovered(blocks, True)
    link = sp.coo_array(([1.0, 1.0], ([5, 3000], [3000, 5])), (N, N))
    assert recovery.refill(probed(recovery, 2 * blocks + link), None)
    assert error(recovery, 2 * blocks + link) < 1e-12
    assert not recovery.refill(probed(recovery, GRID @ GRID), None)


@pytest.mark.parametrize("solver", [lo.cg, lo.minres])
def test_a_sparse_operator_gets_multigrid(solver):
    matrix = laplacian(150, 2)
    operator = Counted(matrix.dot, 22_500)
    result = solver(operator, np.ones(22_500))
    assert (result.outcome, result.precond) == ("converged", "amg")
    assert operator.count < 80


@pytest.mark.parametrize("penalty", [1e10, 1e30])
def test_boundary_values_by_a_penalty(penalty):
    matrix = GRID + sp.diags_array(penalty * (np.arange(N) % 60 == 0))
    result = lo.cg(Counted(matrix.dot), np.ones(N))
    assert (result.outcome, result.precond) == ("converged", "amg")


def test_an_easy_operator_is_not_probed():
    operator = Counted((GRID + 2 * sp.eye_array(N)).dot)
    result = lo.cg(operator, np.ones(N))
    assert operator.count == result.ncg + 1


def test_the_sparse_part_is_kept_beside_a_low_rank():
    matrix, n = laplacian(150, 2), 22_500
    neumann = matrix - sp.diags_array(matrix.sum(axis=1))
    b = np.random.default_rng(0).normal(size=n)
    result = lo.cg(Counted(lambda x: neumann @ x + x.mean(), n), b)
    assert "sparse part" in result.precond_reason
    assert result.success
    assert result.x.mean() == pytest.approx(b.mean(), rel=1e-5)


def filtered(spectrum):
    return lambda x: np.fft.irfft(spectrum * np.fft.rfft(x))


def products(product, precond):
    operator = Counted(product)
    result = lo.cg(operator, np.random.default_rng(0).normal(size=N), precond=precond)
    assert result.success
    return operator.count, result.precond


@pytest.mark.parametrize("floor", [3e-2, 3e-3, 1e-4])
def test_a_dense_operator_is_found_out_cheaply(floor):
    blur = filtered(np.random.default_rng(0).uniform(floor, 1, N // 2 + 1) ** 2 + floor)
    assert products(blur, "auto")[0] <= 1.2 * products(blur, None)[0]


def test_a_few_large_eigenvalues_are_taken_out():
    rng = np.random.default_rng(0)
    spectrum = rng.uniform(1, 2, N // 2 + 1)
    basis, values = np.linalg.qr(rng.normal(size=(N, 40)))[0], np.logspace(8, 1, 40)

    def product(x):
        return filtered(spectrum)(x) + basis @ (values * (x @ basis))

    count, name = products(product, "auto")
    assert name == "nystrom"
    assert count < products(product, None)[0] / 2


def test_an_operator_that_is_not_what_it_seemed_costs_only_time():
    """It is sparse on the sparse vector that counts its entries, and not on others."""
    shift = np.roll(np.arange(N), 1000)

    def product(x):
        return GRID @ x + (np.count_nonzero(x) > N / 20) * 1e-3 * np.cumsum(x[shift]).mean()

    result = lo.cg(Counted(product), np.ones(N), maxiter=500)
    true = np.linalg.norm(product(result.x) - 1)
    assert result.success == (true <= 1e-8 * N**0.5)
    assert result.optimality == pytest.approx(true)


@pytest.mark.parametrize("problem", [lo.problems.minimal_surface(80), lo.problems.obstacle(80)])
@pytest.mark.parametrize("is_exact", [True, False])
def test_newton_by_products_is_as_by_the_matrix(problem, is_exact):
    given = {"fun": problem.fun_and_grad, "x0": problem.x0, "jac": True, "bounds": problem.bounds}
    hessp = (lambda x, p: problem.hess(x) @ p) if is_exact else None
    matrix = lo.minimize(**given, hess=problem.hess)
    result = lo.minimize(**given, hessp=hessp, method="newton-cg")
    assert result.success
    assert result.nit <= matrix.nit + 3
    assert result.ncg <= 2 * matrix.ncg + 30
    assert_allclose(result.x, matrix.x, atol=1e-6)


def test_a_constant_hessian_is_recovered_once():
    def quadratic(x):
        return x @ GRID @ x / 2 - x.sum(), GRID @ x - 1

    result = lo.minimize(quadratic, np.zeros(N), jac=True, hessp=lambda x, p: GRID @ p)
    assert_allclose(result.x, spsolve(GRID, np.ones(N)), rtol=1e-7)
    assert result.nhev < 60


def test_least_squares_recovers_a_rectangular_jacobian():
    tall = sp.vstack([GRID, 1e-3 * sp.eye_array(N)], "csr")
    operator, seen = LinearOperator(tall.shape, tall.dot, tall.T.dot), np.ones(2 * N)
    result = lo.least_squares(lambda x: tall @ x - seen, np.zeros(N), operator)
    assert result.precond == "cholesky"
    assert_allclose(result.x, spsolve((tall.T @ tall).tocsc(), tall.T @ seen), rtol=1e-5)


def test_a_named_preconditioner_recovers_at_once_or_says_why_not():
    assert lo.cg(Counted(GRID.dot), np.ones(N), precond="cholesky").ncg <= 2
    with pytest.raises(ValueError, match="too full to recover"):
        lo.cg(Counted(lambda x: GRID @ x + x.mean()), np.ones(N), precond="amg")
