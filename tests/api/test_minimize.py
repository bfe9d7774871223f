"""The arguments of `minimize`."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import rosen, rosen_der, rosen_hess

import largeopt as lo

GOOD = {"fun": rosen, "x0": [-1.2, 1.0], "jac": rosen_der}


@pytest.mark.parametrize(
    ("given", "ran"),
    [
        ({}, "lbfgs"),
        ({"hess": rosen_hess}, "newton-cg"),
        ({"hess": "2-point"}, "newton-cg"),
        ({"hess_sparsity": np.ones((2, 2), bool)}, "newton-cg"),
        ({"method": "L-BFGS-B"}, "lbfgs"),
        ({"method": "Newton-CG"}, "newton-cg"),
        ({"method": "TRUST-krylov"}, "trust-ncg"),
    ],
)
def test_the_result_names_what_ran(given, ran):
    assert lo.minimize(**GOOD, **given).method == ran


@pytest.mark.parametrize(
    ("bad", "message"),
    [
        ({"x0": [[1, 2], [3, 4]]}, r"fun must return a scalar, got shape \(2,\)"),
        ({"x0": [1, np.nan]}, r"x0\[1\] is nan"),
        ({"x0": [1j, 0]}, "x0 must hold real numbers, got complex"),
        ({"x0": "ab"}, "x0 must hold real numbers"),
        ({"x0": []}, "x0 must have at least one entry"),
        ({"fun": 3}, "fun must be a function"),
        ({"fun": lambda x: x}, r"fun must return a scalar, got shape \(2,\)"),
        ({"fun": lambda x: None}, "value of fun must hold real numbers, got NoneType"),
        ({"fun": lambda x: 1j}, "value of fun must hold real numbers, got complex"),
        ({"fun": lambda x: (1.0, x)}, "pass jac=True"),
        ({"jac": True}, "must return a pair"),
        ({"jac": lambda x: np.ones(3)}, r"jac must have shape \(2,\), got shape \(3,\)"),
        ({"jac": lambda x: 1j * x}, "jac must hold real numbers"),
        ({"jac": "4-point"}, "jac must be a function"),
        ({"hess": lambda x: np.eye(3)}, r"hess\(x\) must have shape \(2, 2\)"),
        ({"hess": lambda x: 1j * sp.eye_array(2)}, r"hess\(x\) must hold real numbers"),
        ({"hessp": lambda x, p: 1.0}, r"hessp must have shape \(2,\)"),
        ({"hess_sparsity": np.eye(3)}, r"hess_sparsity must have shape \(2, 2\)"),
        ({"method": "newtoncg"}, 'Did you mean "newton-cg"'),
        ({"precond": "ilu"}, "precond must be"),
        ({"precond": "amg"}, "needs the entries"),
        ({"precond": np.eye(3)}, r"precond must have shape \(2, 2\)"),
        ({"metric": np.diag([1, 0])}, r"metric\[1, 1\] is 0"),
        ({"metric": [[1, 0.5], [0, 1]]}, "metric must be symmetric"),
        ({"metric": [[1, 2], [2, 1]]}, "metric must be symmetric and positive definite"),
        ({"callback": 1}, "callback must be a function"),
        ({"tol": -1}, "tol must be at least 0"),
        ({"options": {"maxcor": 0}}, r'options\["maxcor"\] must be at least 1'),
        ({"options": {"maxiter": "9"}}, r'options\["maxiter"\] must be a number'),
        ({"options": {"c1": 0.95}}, "c[12] must be above"),
    ],
)
def test_bad_input_is_named(bad, message):
    with pytest.raises((TypeError, ValueError), match=message):
        lo.minimize(**GOOD | bad)


def test_an_unknown_option_names_the_nearest():
    with pytest.warns(lo.OptimizeWarning, match='"max_iter".*Did you mean "maxiter"') as caught:
        assert lo.minimize(**GOOD, options={"max_iter": 1}).success
    assert caught[0].filename == __file__


def test_return_all():
    result = lo.minimize(**GOOD, options={"return_all": True})
    assert_array_equal([rosen(x) for x in result.allvecs], result.history.fun)


def test_differences_warn_of_their_cost():
    with pytest.warns(lo.OptimizeWarning, match="1,000 evaluations") as caught:
        lo.minimize(lambda x: x @ x, np.ones(1000), options={"maxiter": 0})
    assert caught[0].filename == __file__


@pytest.mark.parametrize("scheme", ["2-point", "3-point", "cs"])
def test_each_difference_scheme(scheme):
    result = lo.minimize(rosen, [-1.2, 1], jac=scheme)
    assert result.success
    assert_allclose(result.x, 1, atol=1e-6)


@pytest.mark.parametrize("form", ["csr", "csc", "coo", "dia", "lil", "bsr", "dok"])
@pytest.mark.parametrize("kind", [sp.csr_array, sp.csr_matrix])
def test_any_sparse_hessian(form, kind):
    problem = lo.problems.reaction_diffusion(25)
    arguments = {"fun": problem.fun_and_grad, "x0": problem.x0, "jac": True}
    result = lo.minimize(**arguments, hess=lambda x: kind(problem.hess(x)).asformat(form))
    assert_array_equal(result.x, lo.minimize(**arguments, hess=problem.hess).x)


@pytest.mark.parametrize("method", ["lbfgs", "newton-cg", "trust-ncg"])
def test_the_callers_matrix_and_random_state_are_left_alone(method):
    matrix = lo.problems.reaction_diffusion(30).hess(np.zeros(900))
    # Halves of each entry in reverse order, with wide indices, and none of it writable.
    rows = np.split(np.arange(matrix.nnz), matrix.indptr[1:-1])
    order = np.concatenate([np.tile(row[::-1], 2) for row in rows])
    arrays = matrix.data[order] / 2, matrix.indices[order], 2 * matrix.indptr
    untidy = sp.csr_array(arrays, shape=matrix.shape, dtype=np.float32)
    untidy.indices, untidy.indptr = untidy.indices.astype(int), untidy.indptr.astype(int)
    for array in (untidy.data, untidy.indices, untidy.indptr):
        array.flags.writeable = False
    before = np.random.get_state()  # noqa: NPY002

    result = lo.minimize(
        lambda x: (x @ matrix @ x / 2 - x.sum(), matrix @ x - 1),
        np.zeros(900),
        jac=True,
        hess=untidy,
        precond="amg",
        method=method,
    )

    assert (result.outcome, result.precond) == ("converged", "amg")
    assert_allclose(result.x, sp.linalg.spsolve(matrix, np.ones(900)), rtol=1e-6)
    np.testing.assert_equal(np.random.get_state(), before)  # noqa: NPY002


def test_every_public_name_is_there():
    assert all(hasattr(lo, name) for name in dir(lo))
    assert not hasattr(lo, "maximize")
