import tracemalloc

import numpy as np
import pyamg
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.optimize import rosen, rosen_der

import largeopt as lo


@pytest.mark.parametrize("pairs", [1, 3, 5, 20])
@pytest.mark.parametrize("weights", [None, np.linspace(1, 3, 8)])
def test_the_compact_form_is_the_bfgs_recursion(pairs, weights):
    first = np.eye(8) if weights is None else np.diag(weights)
    result = lo.minimize(
        rosen,
        np.linspace(-1, 2, 8),
        jac=rosen_der,
        precond=None if weights is None else first,
        options={"maxiter": 12, "maxcor": pairs, "return_all": True},
    )
    steps = np.diff(result.allvecs, axis=0)[-pairs:]
    changes = np.diff([rosen_der(x) for x in result.allvecs], axis=0)[-pairs:]
    inverse = first * (steps[-1] @ changes[-1]) / (changes[-1] @ first @ changes[-1])
    for s, y in zip(steps, changes, strict=True):
        projector = np.eye(8) - np.outer(s, y) / (s @ y)
        inverse = projector @ inverse @ projector.T + np.outer(s, s) / (s @ y)
    assert_allclose(result.hess_inv.todense(), inverse, atol=1e-12)


def test_the_secant_equation_holds_across_blocks():
    problem = lo.problems.reaction_diffusion(301)
    options = {"maxiter": 14, "return_all": True}
    result = lo.minimize(problem.fun_and_grad, problem.x0, jac=True, options=options)
    before, after = result.allvecs[-2:]
    change = problem.grad(after) - problem.grad(before)
    assert_allclose(result.hess_inv @ change, after - before, atol=1e-10)


def test_a_metric_is_a_change_of_variables():
    root = np.triu(np.random.default_rng(0).uniform(0.5, 1.5, (4, 4)))
    inverse, x0, options = np.linalg.inv(root), np.array([-1.2, 1, 0, 2]), {"maxiter": 10}
    weighted = lo.minimize(rosen, x0, jac=rosen_der, metric=root.T @ root, options=options)
    changed = lo.minimize(
        lambda z: (rosen(inverse @ z), rosen_der(inverse @ z) @ inverse),
        root @ x0,
        jac=True,
        method="lbfgs",
        options=options,
    )
    assert_allclose(root @ weighted.x, changed.x, rtol=1e-6)
    assert weighted.optimality == pytest.approx(np.linalg.norm(changed.jac), rel=1e-4)


@pytest.mark.parametrize(
    "given",
    [
        lambda p: {"precond": pyamg.ruge_stuben_solver(p.hess(p.x0)).aspreconditioner()},
        lambda p: {"precond": lambda x: inverse_of(p.hess(x))},
        lambda p: {"precond": "amg", "hess": p.hess},
        lambda p: {"precond": "amg", "hess_sparsity": p.hess(p.x0)},
        lambda p: {"metric": p.hess(p.x0)},
    ],
    ids=["operator", "function", "amg", "pattern", "metric"],
)
@pytest.mark.parametrize("side", [30, 120])
def test_a_good_first_matrix_makes_the_count_independent_of_the_mesh(given, side):
    problem = lo.problems.reaction_diffusion(side)
    result = lo.minimize(
        problem.fun_and_grad, problem.x0, jac=True, method="lbfgs", **given(problem)
    )
    assert result.success
    assert result.nit <= 25


def inverse_of(matrix):
    return sp.linalg.LinearOperator(matrix.shape, sp.linalg.factorized(matrix.tocsc()))


def test_memory_in_vectors():
    curvatures, x0 = np.linspace(1, 1e4, 500_000), np.ones(500_000)

    def bowl(x):
        gradient = curvatures * x
        return gradient @ x / 2, gradient

    lo.minimize(bowl, x0, jac=True, options={"maxiter": 3})
    tracemalloc.start()
    lo.minimize(bowl, x0, jac=True, options={"maxcor": 7, "maxiter": 40})
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak <= (2 * 7 + 10) * x0.nbytes
