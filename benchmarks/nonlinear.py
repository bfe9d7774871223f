"""The peer is Ipopt with MUMPS, through ipyopt, on its defaults and with the same exact
derivatives. These are single runs.
"""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

import largeopt as lo
from benchmarks import ipopt
from benchmarks.harness import Row, duration, in_turn, python, seconds, speedup
from examples import poisson_control
from largeopt.problems import Example, elliptic_control

TOLERANCE = 1e-6


def ours(p: Example) -> lo.Result:
    given = {"jac": True, "hess": p.hess, "bounds": p.bounds, "constraints": p.constraints}
    return lo.minimize(p.fun_and_grad, p.x0, **given)


def with_ipopt(p: Example) -> np.ndarray:
    """For a sparse problem with one `NonlinearConstraint`."""
    (c,), rng = p.constraints, np.random.default_rng(0)
    x, zeros = rng.random(p.x0.size), np.zeros(c.fun(p.x0).size)
    in_jacobian = c.jac(x).nonzero()
    in_hessian = sp.tril(p.hess(x) + c.hess(x, rng.random(zeros.size))).nonzero()
    return ipopt.solve(
        p.fun,
        p.grad,
        p.x0,
        (p.bounds.lb, p.bounds.ub),
        c.fun,
        (c.lb + zeros, c.ub + zeros),
        (in_jacobian, lambda x: sp.csr_array(c.jac(x))[in_jacobian]),
        (in_hessian, lambda x, v, w: sp.csr_array(w * p.hess(x) + c.hess(x, v))[in_hessian]),
    )[0]


def control() -> Iterator[Row]:
    ours(elliptic_control(60))
    p, answers = elliptic_control(300), {}
    own, peer = in_turn(
        lambda: seconds(lambda: answers.update(ours=ours(p).x)),
        lambda: seconds(lambda: answers.update(peer=with_ipopt(p))),
        rounds=1,
    )
    yield speedup("Semilinear control, n = 180,000", own, peer, at_least=2)
    (f, excess), (theirs, their_excess) = (
        (p.fun(x), np.abs(p.constraints[0].fun(x)).max()) for x in answers.values()
    )
    figure, met = (
        f"violations {excess:.0e}, {their_excess:.0e}",
        f <= theirs * (1 + TOLERANCE) and excess < 1e-8,
    )
    yield Row("Semilinear control, objective", f"{f:.9g}", f"{theirs:.9g}", figure, "as good", met)


MILLION = """
from benchmarks.harness import peak_gigabytes
from benchmarks.nonlinear import elliptic_control, ours
result = ours(elliptic_control(708))
assert result.success
print(result.time, peak_gigabytes())
"""


def million_controls() -> Iterator[Row]:
    time, peak = map(float, python("-c", MILLION).split())
    yield Row(
        "Semilinear control, n = 10⁶", duration(time), "", f"{peak:.2f} GB", "≤ 8 GB", peak <= 8
    )


def matrix_free_control() -> Iterator[Row]:
    results = [poisson_control.solve(side) for side in (71, 224, 708)]
    assert all(result.success and result.factorization == "minres" for result in results)
    counts = [result.ncg for result in results]
    what, spread = (
        "Poisson control by operators, MINRES steps at n = 10⁴, 10⁵, 10⁶",
        max(counts) / min(counts),
    )
    figure = f"within {spread:.2f}×; {duration(results[-1].time)} at 10⁶"
    yield Row(what, ", ".join(map(str, counts)), "", figure, "nearly flat", spread <= 1.5)


TITLE = "Constraints"
ALL = [control, million_controls, matrix_free_control]
