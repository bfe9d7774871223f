"""`rigid_body_modes`."""

from itertools import combinations

import numpy as np
from numpy.typing import ArrayLike

from largeopt.linalg.arrays import Matrix, as_real


def rigid_body_modes(points: ArrayLike) -> Matrix:
    """Gives the translations and rotations of an elastic body, for `near_null`.

    Parameters
    ----------
    points : array_like
        A row for each node, in two or three dimensions.

    Returns
    -------
    ndarray
        It has a column for each motion, and a row for each displacement, node by node: x₀, y₀, z₀,
        x₁ and so on. Leave out the rows of displacements that you have eliminated.

    Examples
    --------
    >>> import largeopt as lo
    >>> lo.rigid_body_modes([[0, 0], [1, 0], [0, 1], [1, 1]]).shape
    (8, 3)
    """
    nodes = as_real(points, "points")
    if nodes.ndim != 2 or nodes.shape[1] not in (2, 3) or not len(nodes):
        hint = ". Pass its transpose" if nodes.ndim == 2 and len(nodes) in (2, 3) else ""
        raise ValueError(f"points must have shape (nodes, 2 or 3), got shape {nodes.shape}{hint}")
    if not np.isfinite(nodes).all():
        raise ValueError("points must be finite")
    count, dimension = nodes.shape
    arms = nodes - nodes.mean(axis=0)
    arms /= np.abs(arms).max() or 1.0
    planes = list(combinations(range(dimension), 2))
    modes = np.zeros((count, dimension, dimension + len(planes)))
    modes[:, :, :dimension] = np.eye(dimension)
    for k, (a, b) in enumerate(planes, dimension):
        modes[:, a, k], modes[:, b, k] = -arms[:, b], arms[:, a]
    return modes.reshape(count * dimension, -1)
