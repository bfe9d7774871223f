"""The intake for `start`."""

from collections.abc import Mapping

import numpy as np

from largeopt.api.intake.shapes import Shape
from largeopt.constrained.warm_start import WarmStart
from largeopt.linalg.arrays import Vector, as_real, finite_vector
from largeopt.typing import Unchecked


def as_start(start: Unchecked, x0: Unchecked, shape: Shape) -> tuple[Unchecked, WarmStart | None]:
    """The point to start from, which is `x0` unless `start` has one of its size, and the rest."""
    if start is None:
        return x0, None
    if not isinstance(start, Mapping) or not {"x", "multipliers", "bound_multipliers"} & {*start}:
        found = f"the keys {list(start)}" if isinstance(start, Mapping) else type(start).__name__
        raise TypeError(
            'start must be an earlier result, or a dict with its "x", "multipliers" and '
            f'"bound_multipliers"; got {found}. A point alone goes in x0'
        )
    x, z = (_if_of_size(start, key, shape.size) for key in ("x", "bound_multipliers"))
    given = [] if start.get("multipliers") is None else start["multipliers"]
    if not isinstance(given, list | tuple):  # SLSQP's are in another order.
        given = [-own for own in start["v"][: len(start["constr"])]] if "v" in start else [given]
    multipliers = [finite_vector(np.ravel(own), 'start["multipliers"]') for own in given]
    mu = float(start.get("barrier_parameter", 0.0))
    return x0 if x is None else x.reshape(shape.shape), WarmStart(multipliers, z, mu)


def _if_of_size(start: Mapping[str, Unchecked], key: str, size: int) -> Vector | None:
    if start.get(key) is None:
        return None
    values = as_real(start[key], name := f'start["{key}"]').ravel()
    return finite_vector(values, name) if values.size == size else None
