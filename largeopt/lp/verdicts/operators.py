"""The tests of an A or a Q of which only products are known. Every verdict rests on them."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from largeopt.linalg.arrays import Mask, Vector, inner
from largeopt.linalg.krylov.lanczos import lanczos
from largeopt.linalg.operators import OpaqueOperator
from largeopt.linalg.spaces.space import Space
from largeopt.lp.model import Model
from largeopt.lp.verdicts.convexity import SIX_DIGITS

MISMATCH = 1e-6  # between u·Av and v·Aᵀu, relative to their terms. Single precision passes.
LANCZOS_STEPS = 100


def require_consistent(model: Model) -> None:
    """That A's two products are each other's transposes, and that Q is symmetric."""
    if model.has_entries:
        return
    space, rows = Space(model.c.size, model.ranks), Space(model.A.shape[0])
    x, u, y = space.random(1), space.random(2), rows.random(3)

    def require_equal(name: str, fault: str, left: float, right: float, squares: float) -> None:
        if not np.isfinite(left + right):
            raise ValueError(f"a product with {name} is not finite")
        if abs(left - right) > MISMATCH * np.sqrt(squares):
            raise ValueError(f"{fault}: for random u and v, they are {left:.9g} and {right:.9g}")

    if not sp.issparse(model.A):
        across, down = _scales(model.times, space), _scales(model.transposed_times, rows)
        ax, aty = across * model.times(down * x), down * model.transposed_times(across * y)
        fault = "A's rmatvec must be the transpose of its matvec, but u·Av and v·Aᵀu differ"
        squares = inner(ax, ax) + space.dot(aty, aty)
        require_equal("A", fault, inner(y, ax), space.dot(x, aty), squares)
    if model.Q is not None and not sp.issparse(model.Q):
        scales = _scales(model.curvature, space)
        qx, qu = (scales * model.curvature(scales * v) for v in (x, u))
        fault = "Q must be symmetric, but u·Qv and v·Qu differ"
        require_equal("Q", fault, space.dot(u, qx), space.dot(x, qu), space.dot(qx, qx))


def has_negative_curvature(model: Model, free: Mask) -> bool:
    space = Space(free.size, model.ranks)
    scales = free * _scales(model.curvature, space)
    within = OpaqueOperator((free.size,) * 2, "Q", lambda x: scales * model.curvature(scales * x))
    return any(
        spectrum.ritz_values[0] < -SIX_DIGITS * abs(spectrum.ritz_values[-1])
        for spectrum in lanczos(space, within, LANCZOS_STEPS)
    )


def _scales(product: Callable[[Vector], Vector], space: Space) -> Vector:
    """So that a fault in a small line is not hidden by a large one."""
    sizes = np.max([np.abs(product(space.random(seed))) for seed in (4, 5, 6)], axis=0)
    return np.asarray(np.where(sizes > 0, sizes, 1.0) ** -0.5)
