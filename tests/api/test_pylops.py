"""A PyLops operator gives what the same matrix does, wherever an operator is taken."""

import numpy as np
import pylops
import pytest
from numpy.testing import assert_allclose

import largeopt as lo

SLOPE = pylops.FirstDerivative((3, 4), kind="forward")
DEFINITE = SLOPE.H @ SLOPE + pylops.Identity((3, 4))
B, ZERO = np.cos(np.arange(12.0)), np.zeros(12)
SEEN = lo.Observation(1, B)
STILL = lo.Model(lambda t, x: x, lambda t, x, dx: dx, lambda t, x, a: a)


def minimum(**given):
    return lo.minimize(
        lambda x: (x @ (DEFINITE @ x) / 2 - B @ x, DEFINITE @ x - B), ZERO, jac=True, **given
    )


def constrained(a):
    return minimum(constraints=lo.NonlinearConstraint(lambda x: a @ x, -0.3, 0.3, lambda x: a))


def reduced(a):
    cost = lambda u, m: ((u @ u + m @ m) / 2, u, m)  # noqa: E731
    p = lo.ReducedProblem(
        lambda u, m: u + a @ m - B, lambda *_: np.eye(12), lambda *_: a, cost, ZERO
    )
    return lo.minimize(p.fun_and_grad, ZERO, jac=True, hessp=p.hessp)


CALLS = {
    "cg": lambda a: lo.cg(a, B, precond=a).x,
    "minres": lambda a: lo.minres(a, B).x,
    "hess": lambda a: minimum(hess=a).x,
    "hess(x)": lambda a: minimum(hess=lambda x: a, bounds=(0, 1)).x,
    "precond": lambda a: minimum(precond=a).x,
    "metric": lambda a: minimum(metric=a).x,
    "L1": lambda a: minimum(penalty=lo.L1(0.1, a)).x,
    "constraints": lambda a: constrained(a).x,
    "jac": lambda a: lo.least_squares(lambda x: a @ x - B, ZERO, a).x,
    "shaped": lambda a: lo.least_squares(lambda x: a @ x.ravel() - B, np.zeros((3, 4)), a).x,
    "prior": lambda a: lo.least_squares(lambda x: x - B, ZERO, np.eye(12), prior=a).x,
    "root": lambda a: lo.root(lambda x: a @ x - B, ZERO, jac=lambda x: a).x,
    "sqrt_b": lambda a: lo.fourdvar(STILL, ZERO, a, SEEN, model_error=a).x,
    "observed": lambda a: lo.fourdvar(None, ZERO, 1, lo.Observation(0, B, a, a)).x,
    "reduced": lambda a: reduced(a).x,
    "program": lambda a: lo.solve(lo.Program(B, a, -1, 1, -5, 5), options={"tol": 1e-8}).x,
    "check": lambda a: bool(lo.check_derivatives(lambda x: a @ x, B, jac=a)),
}


@pytest.mark.parametrize("name", CALLS)
def test_it_stands_for_its_matrix(name):
    assert_allclose(CALLS[name](DEFINITE), CALLS[name](DEFINITE.todense()), atol=1e-4)
