"""Plateau's problem for a graph over the unit square."""

import numpy as np
import scipy.sparse as sp

from largeopt.linalg.arrays import Matrix, Vector
from largeopt.problems.example import Example, require_size
from largeopt.typing import SparseMatrix

WIDTH = 2.4  # of the piece of Scherk's surface. It turns vertical at π.


def scherk(side: int) -> Matrix:
    """Scherk's minimal surface, log(cos ax / cos ay) / a, on all nodes, the boundary included."""
    profile = np.log(np.cos(WIDTH * np.linspace(-0.5, 0.5, side + 2))) / WIDTH
    return np.subtract.outer(profile, profile)


def minimal_surface(side: int = 100) -> Example:
    """The area ∫ √(1 + ‖∇u‖²) of a film over the unit square, by linear triangles.

    The boundary is that of Scherk's surface, which is therefore the solution to O(h²).

    Parameters
    ----------
    side : int, optional
        The unknowns along each side of the grid.

    Returns
    -------
    Example
        The problem, which starts from that surface with a bump on it.

    Examples
    --------
    >>> import largeopt as lo
    >>> p = lo.problems.minimal_surface(20)
    >>> lo.minimize(p.fun_and_grad, p.x0, jac=True, hess=p.hess).success
    True
    """
    require_size(side, "side")
    h = 1 / (side + 1)
    frame = scherk(side)

    def slopes(u: Vector) -> list[tuple[Matrix, Matrix, Matrix]]:
        """∂u/∂x, ∂u/∂y and the area element, on the lower and the upper triangle of each cell."""
        height = frame.copy()
        height[1:-1, 1:-1] = u.reshape(side, side)
        along_x, along_y = np.diff(height, axis=0) / h, np.diff(height, axis=1) / h
        triangles = (along_x[:, :-1], along_y[:-1]), (along_x[:, 1:], along_y[1:])
        return [(p, q, np.sqrt(1 + p * p + q * q)) for p, q in triangles]

    def fun_and_grad(u: Vector) -> tuple[float, Vector]:
        (p, q, w), (p_up, q_up, w_up) = slopes(u)
        flux_x, flux_y = _on_edges(p / w, q / w, p_up / w_up, q_up / w_up)
        gradient = -h / 2 * (np.diff(flux_x, axis=0) + np.diff(flux_y, axis=1))
        return float(h * h / 2 * (w.sum() + w_up.sum())), gradient.ravel()

    def hess(u: Vector) -> SparseMatrix:
        (xx, yy, xy), (xx_up, yy_up, xy_up) = (_conductances(*each) for each in slopes(u))
        return _graph_laplacian(*_on_edges(xx, yy, xx_up, yy_up), xy + xy_up)

    bump = np.sin(np.pi * np.linspace(0.0, 1.0, side + 2))
    return Example(
        name="minimal surface",
        x0=(frame + np.outer(bump, bump) / 4)[1:-1, 1:-1].ravel(),
        fun_and_grad=fun_and_grad,
        hess=hess,
        shape=(side, side),
    )


def _on_edges(x: Matrix, y: Matrix, x_up: Matrix, y_up: Matrix) -> tuple[Matrix, Matrix]:
    """Adds what the two triangles beside each interior edge give it."""
    return x[:, 1:] + x_up[:, :-1], y[1:] + y_up[:-1]


def _conductances(p: Matrix, q: Matrix, w: Matrix) -> tuple[Matrix, Matrix, Matrix]:
    """A triangle's Hessian as weights on its edges: along x, along y, and the hypotenuse."""
    scale = 0.5 / (w * w * w)
    across = p * q * scale
    return (1 + q * q) * scale - across, (1 + p * p) * scale - across, across


def _graph_laplacian(along_x: Matrix, along_y: Matrix, across: Matrix) -> SparseMatrix:
    """The seven-point matrix on the interior nodes of a grid whose edges have these weights."""
    side = along_x.shape[1]
    nodes = np.arange(side * side, dtype=np.int32).reshape(side, side)
    weights = {
        (-1, 0): along_x[:-1],
        (-1, 1): across[:-1, 1:],
        (0, -1): along_y[:, :-1],
        (0, 1): along_y[:, 1:],
        (1, -1): across[1:, :-1],
        (1, 0): along_x[1:],
    }
    weights[0, 0] = -np.sum(list(weights.values()), axis=0)
    framed, stencil = np.pad(nodes, 1, constant_values=-1), sorted(weights)
    columns = np.stack([framed[1 + i :, 1 + j :][:side, :side] for i, j in stencil], axis=-1)
    entries = -np.stack([weights[offset] for offset in stencil], axis=-1)
    inside = columns >= 0
    starts = np.append(0, inside.sum(axis=-1).cumsum()).astype(np.int32)
    return sp.csr_array((entries[inside], columns[inside], starts), shape=(side * side,) * 2)
