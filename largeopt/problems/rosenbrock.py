"""Rosenbrock's curved valley."""

import numpy as np
import scipy.sparse as sp

from largeopt.linalg.arrays import Vector
from largeopt.problems.example import Example, require_size
from largeopt.typing import SparseMatrix


def rosenbrock(n: int = 2, *, chained: bool = False) -> Example:
    """Rosenbrock's curved valley, Σ 100 (xᵢ₊₁ − xᵢ²)² + (1 − xᵢ)², which is 0 at all ones.

    Parameters
    ----------
    n : int, optional
        The number of unknowns.
    chained : bool, optional
        Whether the sum is over every i, as in `scipy.optimize.rosen`. That takes any method a
        number of steps proportional to n. By default it is over disjoint pairs (Moré, Garbow and
        Hillstrom 1981).

    Returns
    -------
    Example
        The problem, which starts from (−1.2, 1, −1.2, …).

    Examples
    --------
    >>> import largeopt as lo
    >>> p = lo.problems.rosenbrock(10)
    >>> lo.minimize(p.fun_and_grad, p.x0, jac=True, hess=p.hess).success
    True
    """
    require_size(n, "n", least=2)
    if n % 2 and not chained:
        raise ValueError(f"n must be even unless chained=True, got {n}")
    stride = 1 if chained else 2
    first, second = slice(0, n - 1, stride), slice(1, n, stride)

    def fun_and_grad(x: Vector) -> tuple[float, Vector]:
        wall, floor = x[second] - x[first] ** 2, 1 - x[first]
        gradient = np.zeros(n)
        gradient[first] = -400 * x[first] * wall - 2 * floor
        gradient[second] += 200 * wall
        return float((100 * wall**2 + floor**2).sum()), gradient

    def hess(x: Vector) -> SparseMatrix:
        main, beside = np.zeros(n), np.zeros(n - 1)
        main[first] = 1200 * x[first] ** 2 - 400 * x[second] + 2
        main[second] += 200
        beside[first] = -400 * x[first]
        return sp.diags_array([beside, main, beside], offsets=[-1, 0, 1], format="csr")

    x0 = np.resize([-1.2, 1.0], n)
    name = "chained Rosenbrock" if chained else "Rosenbrock"
    return Example(name=name, x0=x0, fun_and_grad=fun_and_grad, hess=hess, shape=(n,))
