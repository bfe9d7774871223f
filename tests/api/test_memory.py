"""A cycle of references keeps a solve's matrices until the collector runs. It counts objects and
not bytes, so that may be many gigabytes later."""

import gc
from collections import Counter
from functools import partial

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import largeopt as lo
from tests.long_runs.calls import CALLS, LATER_CALLS

pde, obstacle = lo.problems.reaction_diffusion(40), lo.problems.obstacle(40)
control, blurred = lo.problems.elliptic_control(20), lo.problems.deblurring(30)
flow = lo.problems.grid_transport(10)
indefinite = sp.diags_array([np.ones(99), np.linspace(-4, 5, 100), np.ones(99)], offsets=[-1, 0, 1])


def minimized(p, **given):
    given = {"hess": p.hess, "bounds": p.bounds, "constraints": p.constraints} | given
    return partial(lo.minimize, p.fun_and_grad, p.x0, jac=True, **given)


def fitted(**given):
    return partial(lo.least_squares, blurred.residuals, blurred.x0, blurred.jac, **given)


SOLVES = {name: partial(call, options={}) for name, call in (CALLS | LATER_CALLS).items()} | {
    "auto": minimized(pde),
    "amg": minimized(pde, precond="amg"),
    "cholesky": minimized(pde, precond="cholesky"),
    "hessp": minimized(pde, hess=None, hessp=lambda x, v: pde.hess(x) @ v),
    "obstacle": minimized(obstacle),
    "kkt-factor": minimized(control),
    "kkt-minres": minimized(control, precond="amg"),
    "root": partial(lo.root, pde.grad, pde.x0),
    "root-small": partial(lo.root, lambda x: x**3 - 2, np.ones(3)),
    "root-jac": partial(lo.root, pde.grad, pde.x0, jac=pde.hess),
    "root-pair": partial(lo.root, lambda x: (pde.grad(x), pde.hess(x)), pde.x0, jac=True),
    "anderson": partial(lo.root, lambda x: np.cos(x) - x, np.ones(3), method="anderson"),
    "fit": fitted(),
    "fit-bounded": fitted(bounds=(0, 1)),
    "fit-prior": fitted(prior=1.0),
    "cg": partial(lo.cg, aslinearoperator(pde.hess(pde.x0)), np.ones(pde.x0.size)),
    "minres-limit": partial(lo.minres, indefinite, np.ones(100), maxiter=5),
    "minimize-limit": minimized(pde, options={"maxiter": 2}),
    "lp-limit": partial(lo.solve, flow, options={"maxiter": 2}),
    **{f"lp-{name}": partial(lo.solve, flow, method=name) for name in (None, "simplex", "pdhg")},
}


def left_to_the_collector(solve):
    def census():
        kinds = map(type, gc.get_objects())
        return Counter(kind for kind in kinds if str(kind.__module__).startswith("largeopt"))

    gc.disable()
    try:
        solve()
        before = census()
        gc.collect()
        return before - census()
    finally:
        gc.enable()


@pytest.mark.parametrize("name", SOLVES)
def test_a_solve_is_freed_without_the_collector(name):
    gc.collect()
    # The compiler makes cycles of its own, so a solve that calls it is made again.
    for _ in range(3):
        if not (left := left_to_the_collector(SOLVES[name])):
            break
    assert not left
