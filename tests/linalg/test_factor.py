from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse as sp

from largeopt.linalg import factor
from largeopt.linalg.factor import library_threads
from largeopt.linalg.factor.cholmod import Cholmod
from largeopt.linalg.factor.simplicial import Qdldl
from largeopt.linalg.factor.supernodal import Rslab
from largeopt.linalg.kkt.refined import KktSystem
from largeopt.problems.grids import laplacian

needs_cholmod = pytest.mark.skipif(not factor.is_available(), reason="CHOLMOD is not installed")
LIBRARIES = [
    pytest.param(Cholmod, marks=needs_cholmod, id="cholmod"),
    pytest.param(Rslab, id="rslab"),
    pytest.param(lambda lower: Qdldl(lower, Rslab(lower).fill), id="qdldl"),
    pytest.param(lambda lower: factor.Feral(lower, Rslab(lower).fill), id="feral"),
]


def lower_triangle(matrix):
    lower = sp.tril(matrix, format="csc")
    lower.sort_indices()
    return lower


@pytest.mark.parametrize("library", LIBRARIES)
@pytest.mark.parametrize("matrix", [laplacian(10, 2), laplacian(18, 3)], ids=["light", "heavy"])
def test_one_analysis_serves_many_factors(library, matrix):
    lower, x = lower_triangle(matrix), np.linspace(-1, 1, matrix.shape[0])
    factorization = library(lower)
    for scale in (1.0, 3.0):
        assert factor.factor_if_definite(factorization, scale * lower.data)
        assert factorization.solve(scale * (matrix @ x)) == pytest.approx(x, abs=1e-10)
    shifted = lower_triangle(matrix - 1.01 * sp.eye_array(x.size))
    assert not factor.factor_if_definite(factorization, shifted.data)


@pytest.mark.parametrize("library", LIBRARIES)
def test_the_inertia_of_a_quasi_definite_matrix(library):
    coupling = sp.random_array((7, 25), density=0.3, rng=0)
    lower = lower_triangle(sp.block_array([[laplacian(5, 2), None], [coupling, -sp.eye_array(7)]]))
    factorization = library(lower)
    factorization.refactor(lower.data)
    assert factorization.inertia == (25, 7, 0)


@pytest.mark.parametrize("library", LIBRARIES)
@pytest.mark.parametrize("rest", [sp.eye_array(1), laplacian(18, 3)], ids=["light", "heavy"])
@pytest.mark.parametrize("coupling", [1.0, np.nan, np.inf])
@pytest.mark.parametrize("is_first", [True, False])
def test_a_pivot_that_is_zero_or_not_finite_is_a_breakdown(library, rest, coupling, is_first):
    sound = sp.block_diag([[[1, 0.5], [0.5, 1]], rest])
    lower, x = lower_triangle(sound), np.linspace(-1, 1, sound.shape[0])
    factorization, singular = library(lower), lower.data.copy()
    singular[1] = coupling
    assert is_first or factor.factor_if_definite(factorization, lower.data)
    with pytest.raises(factor.Breakdown):
        factorization.refactor(singular)
    assert factor.factor_if_definite(factorization, lower.data)
    assert factorization.solve(sound @ x) == pytest.approx(x, abs=1e-10)


def test_solves_that_overlap_leave_the_blas_as_they_found_it(monkeypatch):
    pool = SimpleNamespace(num_threads=4)
    pool.set_num_threads = lambda count: setattr(pool, "num_threads", count)
    monkeypatch.setattr(library_threads, "_pools", lambda: ([pool], []))
    first, second = library_threads.few_threads(False), library_threads.few_threads(False)
    first.__enter__(), second.__enter__()
    first.__exit__(None, None, None)
    assert pool.num_threads == 1
    second.__exit__(None, None, None)
    assert pool.num_threads == 4


@needs_cholmod
def test_the_predicted_fill_is_that_of_the_factor():
    lower = lower_triangle(laplacian(12, 2))
    factorization = Cholmod(lower)
    factorization.refactor(lower.data)
    assert factorization.fill.nonzeros == factorization._factor.LD().nnz


def test_a_factor_that_would_not_fit_is_refused_beforehand(monkeypatch):
    monkeypatch.setattr("largeopt.linalg.memory.available_memory", lambda: 1e6)
    lower = lower_triangle(laplacian(40, 3))
    with pytest.raises(MemoryError, match=r"factor would need .* GB"):
        factor.analyse(lower, definite=True).refactor(lower.data)


@pytest.mark.parametrize("kind", ["sparse", "dense column", "quadratic", "pivoted"])
def test_every_form_solves_the_kkt_system(kind):
    rng, m, n = np.random.default_rng(0), 600, 900
    matrix = sp.eye_array(m, n) + sp.eye_array(m, n, k=3) * 2 - sp.eye_array(m, n, k=200)
    if kind == "dense column":
        matrix = sp.hstack([np.ones((m, 1)), matrix.tocsr()[:, 1:]])
    matrix, quadratic = sp.csr_array(matrix), laplacian(30, 2) if kind == "quadratic" else None
    theta, rhs = 10 ** rng.uniform(-3, 3, n), rng.normal(size=n + m)
    system = KktSystem(matrix, quadratic)
    assert kind != "pivoted" or system.turn_to_pivoting()
    system.refactor(theta, 1e-8)
    solution, error = system.solve(rhs, (1e-8, 1e-8))

    hessian = sp.diags_array(theta) + (0 if quadratic is None else quadratic)
    whole = sp.block_array([[hessian, -matrix.T], [matrix, 1e-8 * sp.eye_array(m)]])
    assert error <= 1
    assert whole @ solution == pytest.approx(rhs, abs=1e-7)
    assert system.form.kept.size == {"sparse": 0, "dense column": 1}.get(kind, n)
