"""One small call of each solver and method. The files in `saved/` were written by these, so a call
that is here must never change."""

from functools import partial

import numpy as np
import scipy.sparse as sp
from scipy.optimize import NonlinearConstraint

import largeopt as lo

X0 = np.array([-1.2, 1.0, 0.8, 1.3, -0.5])
BOUNDS = [(-2, 0.7), (None, None), (0.1, 3), (None, 2), (-1, 1)]
BLOCKS = {"blocks": [slice(2), [2, 3, 4]]}
NAMES = (
    *("lbfgs", "newton-cg", "trust-ncg", "steepest", "greedy-coordinate", "cyclic-coordinate"),
    *("block-coordinate", "cg", "newton", "bfgs", "dfp", "trust-exact", "trust-sr1", "trust-bfgs"),
)


def residuals(x):
    return np.concatenate([x[1:] - x[:-1] ** 2, 1 - x, [0.3 * x[0] * x[-1]]])


def jacobian(x):
    unit = np.eye(x.size)
    last = 0.3 * (x[-1] * unit[0] + x[0] * unit[-1])
    return np.vstack([unit[1:] - 2 * x[:-1, None] * unit[:-1], -unit, last])


def valley(x):
    return residuals(x) @ residuals(x) / 2, jacobian(x).T @ residuals(x)


def value(x):
    return valley(x)[0]


def entropy(x):
    with np.errstate(all="ignore"):  # It fails on its bounds, which are then moved inward.
        return np.sum(x * np.log(x) + 3 * np.arange(5) * x), np.log(x) + 1 + 3 * np.arange(5)


def _minimize(fun, own=None, x0=X0, *, options, **arguments):
    return lo.minimize(fun, x0, options=(own or {}) | options, **arguments)


def _fourdvar(**arguments):
    model = lo.Model(
        lambda t, x: x + 0.2 * np.sin(np.roll(x, 1)),
        lambda t, x, dx: dx + 0.2 * np.roll(np.cos(x) * dx, 1),
        lambda t, x, a: a + 0.2 * np.cos(x) * np.roll(a, -1),
    )
    seen = [lo.Observation(t, np.cos(t + np.arange(3.0)), [0, 2, 3], 0.05) for t in (2, 5)]
    return lo.fourdvar(model, X0, 0.7, seen, **arguments)


_exact = partial(_minimize, valley, jac=True)
_ball = NonlinearConstraint(lambda x: x @ x, -np.inf, 2, jac=lambda x: 2 * x)
_fit = partial(lo.least_squares, residuals, X0)
CALLS = {
    **{name: partial(_exact, BLOCKS if "block" in name else {}, method=name) for name in NAMES},
    "lbfgs-bounded": partial(_exact, {"maxcor": 3}, bounds=BOUNDS),
    "default": _exact,
    "default-constrained": partial(_exact, bounds=BOUNDS, constraints=_ball),
    "lbfgs-differenced": partial(_minimize, value),
    "lbfgs-singular": partial(_minimize, entropy, {}, np.ones(5), jac=True, bounds=[(0, 2)] * 5),
    "newton-cg-bounded": partial(_exact, method="newton-cg", bounds=BOUNDS),
    "newton-cg-pattern": partial(_exact, hess_sparsity=np.ones((5, 5))),
    "interior-point": partial(_exact, method="interior-point", bounds=BOUNDS, constraints=_ball),
    "sqp": partial(_exact, method="sqp", constraints=_ball),
    "sqp-differenced": partial(
        _minimize, value, method="sqp", constraints={"type": "eq", "fun": lambda x: x @ x - 2}
    ),
    "lm": partial(_fit, jacobian),
    "lm-sparse": partial(_fit, lambda x: sp.csr_array(jacobian(x)), bounds=(-2, 0.9)),
    "lm-differenced": partial(_fit, loss="soft_l1"),
    "lm-pattern": partial(_fit, jac_sparsity=jacobian(X0)),
    "gauss-newton": partial(_fit, jacobian, method="gauss-newton"),
    "fourdvar": _fourdvar,
    "fourdvar-incremental": partial(_fourdvar, method="gauss-newton"),
}
# These have no file of version 1.
LATER_CALLS = {
    "fourdvar-bounded": partial(_fourdvar, bounds=(0, 0.5), model_error=0.1),
    "proximal-newton": partial(_fit, jacobian, penalty=lo.TotalVariation(5, 0.1)),
    "discrepancy": partial(
        lo.least_squares, lambda x: x - X0, 0 * X0, np.eye(5), penalty=lo.L1(), noise=0.3
    ),
}
