"""The intake for `bounds`."""

import numpy as np

from largeopt.linalg.arrays import Vector, as_bounds, as_real
from largeopt.linalg.spaces.box import Box
from largeopt.linalg.spaces.space import Space
from largeopt.typing import Unchecked


def from_pairs(bounds: Unchecked, size: int, infinite: float = np.inf) -> tuple[Vector, Vector]:
    """`Bounds`, a (lower, upper) pair for each entry, or one pair for all. None is no bound."""
    if hasattr(bounds, "lb"):
        return from_sides(bounds, size, infinite)
    if not isinstance(bounds, np.ndarray) or bounds.dtype == object:
        given = list(bounds) if hasattr(bounds, "__iter__") else bounds
        bounds = np.array(given, dtype=object)
        if bounds.shape[1:] == (2, 1) or np.ndarray in set(map(type, bounds.flat)):
            bounds = np.array([[_lone(side) for side in pair] for pair in given], dtype=object)
        if bounds.size % 2 == 0:
            absent = np.tile((-np.inf, np.inf), bounds.size // 2).reshape(bounds.shape)
            bounds = np.where(np.equal(bounds, np.array(None)), absent, bounds)
    pairs = as_real(bounds, "bounds")
    if pairs.size != 2 and pairs.shape != (size, 2) and (size or pairs.size):
        raise ValueError(f"bounds must be one pair or {size} pairs, got shape {pairs.shape}")
    return from_sides(pairs.reshape(-1, 2).T, size, infinite)


def _lone(side: Unchecked) -> Unchecked:
    return np.ravel(side)[0] if np.size(side) == 1 else side


def from_sides(bounds: Unchecked, size: int, infinite: float = np.inf) -> tuple[Vector, Vector]:
    """`Bounds`, or all the lower bounds and all the upper ones."""
    sides = (bounds.lb, bounds.ub) if hasattr(bounds, "lb") else bounds
    if not hasattr(sides, "__len__") or len(sides) != 2:
        raise ValueError("bounds must be a Bounds, or the pair (lower bounds, upper bounds)")
    lower, upper = map(_lone, sides)
    return (
        as_bounds(lower, "lower bounds", size, -np.inf, infinite),
        as_bounds(upper, "upper bounds", size, np.inf, infinite),
    )


def as_box(space: Space, lower: Vector, upper: Vector) -> Box | None:
    """None if nothing is bounded."""
    for k in np.flatnonzero(lower > upper)[:1]:
        raise ValueError(
            f"the bounds at index {k} are crossed: the lower, {lower[k]}, is above "
            f"the upper, {upper[k]}"
        )
    return Box(space, lower, upper) if space.any(np.isfinite(lower) | np.isfinite(upper)) else None
