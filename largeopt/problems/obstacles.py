"""Membranes and bars whose state is bounded."""

from typing import Any

import numpy as np
from scipy.optimize import Bounds

from largeopt.linalg.arrays import Vector
from largeopt.problems.example import Example, require_size
from largeopt.problems.grids import interior, laplacian


def obstacle(side: int = 100) -> Example:
    """A membrane over two humps: ∫ ½|∇u|² + u on the unit square, with u ≥ ψ and `side`² unknowns.

    It is zero on the boundary. The start is the nearest point to u = 0 that clears the humps.
    """
    require_size(side, "side")
    x, y = np.meshgrid(interior(side), interior(side))
    humps = np.maximum(
        0.3 - 4 * ((x - 0.35) ** 2 + (y - 0.4) ** 2), 0.2 - 6 * ((x - 0.7) ** 2 + (y - 0.7) ** 2)
    ).ravel()
    return _membrane("obstacle", side, -1.0, Bounds(humps, np.inf))


def torsion(side: int = 100) -> Example:
    """Elastic–plastic torsion of a square bar: ∫ ½|∇u|² − 5u, with |u| at most the distance to the
    boundary (Glowinski 1984). There are `side`² unknowns, and the start is u = 0."""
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
