"""LPs that always have an optimum, whose solutions prove that another model has none."""

import numpy as np
import scipy.sparse as sp

from largeopt.linalg.arrays import Indices, Vector
from largeopt.lp.model import Model


def least_violation(model: Model) -> Model:
    """Minimises the sum of the rows' violations. If that is positive, y is a Farkas certificate."""
    m, n = model.A.shape
    floors, ceilings = (np.flatnonzero(np.isfinite(b)) for b in (model.row_lower, model.row_upper))
    signs = np.repeat([1.0, -1.0], [floors.size, ceilings.size])
    places = np.append(floors, ceilings), np.arange(signs.size)
    elastic = sp.csr_array((signs, places), shape=(m, signs.size))
    return Model(
        np.append(np.zeros(n), np.ones(signs.size)),
        sp.hstack([model.A, elastic], format="csr"),
        model.row_lower,
        model.row_upper,
        np.append(model.lower, np.zeros(signs.size)),
        np.append(model.upper, np.full(signs.size, np.inf)),
    )


def least_worst_violation(model: Model, weights: Vector) -> tuple[Model, Indices]:
    """Minimises the last column t, where each side of each row may be missed by its weight times t.

    Also returns the row that each side came from.
    """
    n = model.c.size
    floors, ceilings = (np.flatnonzero(np.isfinite(b)) for b in (model.row_lower, model.row_upper))
    rows, allowance = np.append(floors, ceilings), np.append(weights[floors], -weights[ceilings])
    return Model(
        np.append(np.zeros(n), 1.0),
        sp.hstack([model.A[rows], sp.csr_array(allowance[:, None])], format="csr"),
        np.append(model.row_lower[floors], np.full(ceilings.size, -np.inf)),
        np.append(np.full(floors.size, np.inf), model.row_upper[ceilings]),
        np.append(model.lower, 0.0),
        np.append(model.upper, np.inf),
    ), rows


def steepest_ray(model: Model) -> Model:
    """Minimises c·d over the directions |d| ≤ 1 that no bound stops and along which Qd = 0."""
    matrix = model.A if model.Q is None else sp.vstack([model.A, model.Q], format="csr")
    flat = np.zeros(matrix.shape[0] - model.A.shape[0])
    floors, ceilings = (
        np.append(np.where(np.isfinite(b), 0.0, b), flat)
        for b in (model.row_lower, model.row_upper)
    )
    lower, upper = (np.where(np.isfinite(b), 0.0, np.sign(b)) for b in (model.lower, model.upper))
    return Model(model.c, matrix, floors, ceilings, lower, upper)
