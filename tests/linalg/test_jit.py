import subprocess
import sys

import numpy as np
import pytest

from largeopt.linalg.kernels.jit import jit


def test_compiles_where_nothing_can_be_cached():
    namespace = {}
    exec("def first(x): return x[0]", namespace)  # It has no file to put a cache beside.
    assert jit(namespace["first"])(np.array([3.0])) == 3


SOLVES = """
import hashlib, sys
import numpy as np, scipy.sparse as sp, largeopt as lo
from largeopt.linalg.kernels import jit
jit.allowance.seconds = jit.allowance.solves = float(sys.argv[1])
digest = hashlib.sha256()
for n in 1, 2, 7, 100:
    x0, weights = np.cos(np.arange(n)), np.geomspace(1, 100, n)
    def gradient(x):
        return weights * np.sinh(x - 0.3) - np.diff(x, 2, prepend=0, append=0)
    def fun(x):
        jumps = np.diff(x, prepend=0, append=0)
        return weights @ np.cosh(x - 0.3) + jumps @ jumps / 2, gradient(x)
    results = [lo.root(gradient, x0), lo.least_squares(gradient, x0, bounds=(-1, 1))]
    matrix = sp.csr_array(np.diag(weights) + np.eye(n, k=1) + np.eye(n, k=-1) / 2)
    results.append(lo.root(lambda x: matrix @ x - 1, x0, jac=lambda x: matrix))
    for given in (
        {},
        {"method": "lbfgs", "bounds": (-1, 0.25)},
        {"method": "lbfgs", "precond": np.diag(1 / weights)},
        {"method": "trust-ncg"},
        {"method": "newton-cg", "hess": lambda x: np.diag(weights * np.cosh(x - 0.3) + 3)},
    ):
        results.append(lo.minimize(fun, x0, jac=True, **given))
    for result in results:
        digest.update(result.x.tobytes() + result.history.step.tobytes())
print(digest.hexdigest(), "numba" in sys.modules)
"""


@pytest.mark.slow
def test_small_problems_need_no_compiler_and_get_the_same_bits_with_one():
    never, at_once = (
        subprocess.check_output([sys.executable, "-W", "error", "-c", SOLVES, wait]).split()
        for wait in ("inf", "0")
    )
    assert (never[1], at_once[1]) == (b"False", b"True")
    assert never[0] == at_once[0]


def test_importing_minimize_leaves_the_methods_for_its_first_call():
    script = "import sys; from largeopt import minimize; print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert not [name for name in modules if name.startswith(("largeopt.linalg", "numba"))]
