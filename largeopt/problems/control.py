"""Optimal control of an elliptic equation."""

import numpy as np
import scipy.sparse as sp
from scipy.optimize import Bounds, NonlinearConstraint

from largeopt.linalg.arrays import Vector
from largeopt.problems.example import Example, require_size
from largeopt.problems.grids import interior, laplacian


def elliptic_control(
    side: int = 100,
    *,
    semilinear: bool = True,
    bounded: bool = True,
    dim: int = 2,
    cost: float = 1e-3,
) -> Example:
    """The control u that brings the solution of −Δy + y³ = u near a target ŷ.

    The objective is ½‖y − ŷ‖² + ½·cost·‖u‖².

    Parameters
    ----------
    side : int, optional
        The nodes along each side of the grid.
    semilinear : bool, optional
        If false, the equation is −Δy = u.
    bounded : bool, optional
        Whether y ≤ 0.45 and −8 ≤ u ≤ 8.
    dim : int, optional
        2 for the unit square, or 3 for the cube.
    cost : float, optional
        The price of the control.

    Returns
    -------
    Example
        The problem. Its x is the state y and then the control u.

    Examples
    --------
    >>> import largeopt as lo
    >>> p = lo.problems.elliptic_control(10)
    >>> given = {"hess": p.hess, "bounds": p.bounds, "constraints": p.constraints}
    >>> lo.minimize(p.fun_and_grad, p.x0, jac=True, **given).success
    True
    """
    require_size(side, "side")
    n, area, cubic = side**dim, (side + 1.0) ** -2, float(semilinear)
    axes = [np.ravel(axis) for axis in np.meshgrid(*[interior(side)] * dim)]
    target = np.append(np.sin(np.pi * np.array(axes)).prod(axis=0) * (0.5 + axes[0]), np.zeros(n))
    weights = (side + 1.0) ** -dim * np.repeat([1.0, cost], n)
    linear = sp.hstack([laplacian(side, dim), -area * sp.eye_array(n)], "csr")

    def fun_and_grad(x: Vector) -> tuple[float, Vector]:
        gradient = weights * (x - target)
        return float((gradient * (x - target)).sum() / 2), gradient

    state_equation = NonlinearConstraint(
        lambda x: linear @ x + cubic * area * x[:n] ** 3,
        0.0,
        0.0,
        jac=lambda x: linear + sp.diags_array(3 * cubic * area * x[:n] ** 2, shape=linear.shape),
        hess=lambda x, v: sp.diags_array(np.append(6 * cubic * area * x[:n] * v, np.zeros(n))),
    )
    return Example(
        name="elliptic control",
        x0=np.zeros(2 * n),
        fun_and_grad=fun_and_grad,
        hess=lambda _: sp.diags_array(weights),
        shape=(2, *[side] * dim),
        bounds=Bounds(np.repeat([-np.inf, -8.0], n), np.repeat([0.45, 8.0], n))
        if bounded
        else None,
        constraints=(state_equation,),
    )
