"""Curves in the plane with fixed ends. x is the points' first coordinates, then the second."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.optimize import Bounds, NonlinearConstraint

from largeopt.linalg.arrays import Matrix, Vector
from largeopt.problems.example import Example, require_size

DISCS = (0.3, 0.06, 0.15), (0.7, -0.05, 0.14)  # centres and radii


def hanging_chain(links: int = 100, length: float = 1.5) -> Example:
    """The least potential energy of a chain between (0, 0) and (1, 0), which is a catenary.

    Parameters
    ----------
    links : int, optional
        How many equal, rigid links it has.
    length : float, optional
        Their length in all.

    Returns
    -------
    Example
        The problem. Its x has the points' first coordinates, and then their second.

    Examples
    --------
    >>> import largeopt as lo
    >>> p = lo.problems.hanging_chain(20)
    >>> given = {"hess": p.hess, "bounds": p.bounds, "constraints": p.constraints}
    >>> lo.minimize(p.fun_and_grad, p.x0, jac=True, **given).success
    True
    """
    require_size(links, "links", least=2)
    differences, t = _differences(links), np.linspace(0.0, 1.0, links + 1)
    weights = np.append(0 * t, np.full(t.size, length / links))
    scale = (links / length) ** 2

    def jac(x: Vector) -> Any:
        sides = (differences @ x).reshape(2, -1)
        return sp.hstack([sp.diags_array(2 * scale * side) for side in sides]) @ differences

    rigid = NonlinearConstraint(
        lambda x: scale * np.square(differences @ x).reshape(2, -1).sum(axis=0),
        1.0,
        1.0,
        jac=jac,
        hess=lambda _, v: differences.T @ sp.diags_array(2 * scale * np.tile(v, 2)) @ differences,
    )
    return _curve(
        "hanging chain",
        np.array([t, 2 * t * (t - 1)]),
        constraints=(rigid,),
        fun_and_grad=lambda x: (float(weights @ x), weights),
        hess=lambda x: sp.csr_array((x.size, x.size)),
    )


def shortest_curve(segments: int = 100) -> Example:
    """The shortest way from (0, 0) to (1, 0) around two discs.

    The objective is ∫‖x′‖², whose least value is the least length squared.

    Parameters
    ----------
    segments : int, optional
        How many straight pieces it has.

    Returns
    -------
    Example
        The problem. Its x has the points' first coordinates, and then their second.

    Examples
    --------
    >>> import largeopt as lo
    >>> p = lo.problems.shortest_curve(20)
    >>> given = {"hess": p.hess, "bounds": p.bounds, "constraints": p.constraints}
    >>> lo.minimize(p.fun_and_grad, p.x0, jac=True, **given).success
    True
    """
    require_size(segments, "segments", least=2)
    differences, t = _differences(segments), np.linspace(0.0, 1.0, segments + 1)
    stiffness = sp.csr_array(2 * segments * differences.T @ differences)

    def outside(centre: Vector, radius: float) -> Any:
        return NonlinearConstraint(
            lambda x: np.square(x.reshape(2, -1) - centre).sum(axis=0),
            radius**2,
            np.inf,
            jac=lambda x: sp.hstack([sp.diags_array(2 * arm) for arm in x.reshape(2, -1) - centre]),
            hess=lambda _, v: sp.diags_array(2 * np.tile(v, 2)),
        )

    return _curve(
        "shortest curve",
        np.array([t, -0.2 * np.sin(2 * np.pi * t) * (t < 1)]),
        constraints=tuple(outside(np.array([[a], [b]]), radius) for a, b, radius in DISCS),
        fun_and_grad=lambda x: (float(x @ (stiffness @ x)) / 2, stiffness @ x),
        hess=lambda _: stiffness,
    )


def _differences(count: int) -> Any:
    line = sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(count, count + 1))
    return sp.block_diag([line, line], "csr")


def _curve(name: str, start: Matrix, **parts: Any) -> Example:
    room = np.full(start.shape, np.inf)
    room[:, [0, -1]] = 0.0
    bounds = Bounds((start - room).ravel(), (start + room).ravel())
    return Example(name=name, x0=start.ravel(), shape=start.shape, bounds=bounds, **parts)
