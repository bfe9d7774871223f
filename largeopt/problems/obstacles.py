"""Membranes and bars whose state is bounded."""

from typing import Any

import numpy as np
from scipy.optimize import Bounds

from largeopt.linalg.arrays import Vector
from largeopt.problems.example import Example, require_size
from largeopt.problems.grids import interior, laplacian


def obstacle(side: int = 100) -> Example:
    """A membrane over two humps ψ: the energy ∫ ½‖∇u‖² + u on the unit square, with u ≥ ψ.

    u is zero on the boundary.

    Parameters
    ----------
    side : int, optional
        The unknowns along each side of the grid.

    Returns
    -------
    Example
        The problem, which starts from the nearest point to u = 0 that clears the humps.

    Examples
    --------
    >>> import largeopt as lo
    >>> p = lo.problems.obstacle(20)
    >>> lo.minimize(p.fun_and_grad, p.x0, jac=True, hess=p.hess, bounds=p.bounds).success
    True
    """
    require_size(side, "side")
    x, y = np.meshgrid(interior(side), interior(side))
    humps = np.maximum(
        0.3 - 4 * ((x - 0.35) ** 2 + (y - 0.4) ** 2), 0.2 - 6 * ((x - 0.7) ** 2 + (y - 0.7) ** 2)
    ).ravel()
    return _membrane("obstacle", side, -1.0, Bounds(humps, np.inf))


def torsion(side: int = 100) -> Example:
    """The elastic–plastic torsion of a square bar (Glowinski 1984).

    The energy is ∫ ½‖∇u‖² − 5u, and the size of u is at most the distance to the boundary.

    Parameters
    ----------
    side : int, optional
        The unknowns along each side of the grid.

    Returns
    -------
    Example
        The problem, which starts from u = 0.

    Examples
    --------
    >>> import largeopt as lo
    >>> p = lo.problems.torsion(20)
    >>> lo.minimize(p.fun_and_grad, p.x0, jac=True, hess=p.hess, bounds=p.bounds).success
    True
    """
    require_size(side, "side")
    to_an_end = np.minimum(interior(side), 1 - interior(side))
    distance = np.minimum.outer(to_an_end, to_an_end).ravel()
    return _membrane("torsion", side, 5.0, Bounds(-distance, distance))


def _membrane(name: str, side: int, force: float, bounds: Any) -> Example:
    stiffness, load = laplacian(side, 2), force / (side + 1) ** 2

    def fun_and_grad(u: Vector) -> tuple[float, Vector]:
        gradient = stiffness @ u - load
        return float((u * (gradient - load)).sum() / 2), gradient

    return Example(
        name=name,
        x0=np.clip(0.0, bounds.lb, bounds.ub),
        fun_and_grad=fun_and_grad,
        hess=lambda _: stiffness,
        shape=(side, side),
        bounds=bounds,
    )
