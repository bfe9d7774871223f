"""The tests of an A or a Q of which only products are known. Every verdict rests on them."""

import numpy as np
import scipy.sparse as sp

from largeopt.linalg.arrays import Mask, inner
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
        ax, aty = model.times(x), model.transposed_times(y)
        fault = "A's rmatvec must be the transpose of its matvec, but u·Av and v·Aᵀu differ"
        squares = inner(ax, ax) + space.dot(aty, aty)
        require_equal("A", fault, inner(y, ax), space.dot(x, aty), squares)
    if model.Q is not None and not sp.issparse(model.Q):
        qx, qu = model.curvature(x).copy(), model.curvature(u)
        fault = "Q must be symmetric, but u·Qv and v·Qu differ"
        require_equal("Q", fault, space.dot(u, qx), space.dot(x, qu), space.dot(qx, qx))


def has_negative_curvature(model: Model, free: Mask) -> bool:
    space = Space(free.size, model.ranks)
    within = OpaqueOperator((free.size,) * 2, "Q", lambda x: free * model.curvature(free * x))
    return any(
        spectrum.ritz_values[0] < -SIX_DIGITS * abs(spectrum.ritz_values[-1])
        for spectrum in lanczos(space, within, LANCZOS_STEPS)
    )
