"""What an earlier solve hands to the next."""

from typing import NamedTuple

import numpy as np

from largeopt.constrained.constraints import Constraints
from largeopt.linalg.arrays import Vector


class WarmStart(NamedTuple):
    """The multipliers have the signs of a result's. Any that are missing, or of another size as on
    another mesh, are found anew."""

    multipliers: list[Vector]
    bound_multipliers: Vector | None
    barrier_parameter: float

    def y(self, constraints: Constraints) -> Vector | None:
        """Those of constraints that have been added are zero."""
        given, rows = self.multipliers, np.zeros(constraints.lower.size)
        if given and sum(own.size for own in given) == rows.size:
            return -np.concatenate(given)
        matches = [
            (view, own)
            for view, own in zip(constraints.split(rows), given, strict=False)
            if view.size == own.size
        ]
        for view, own in matches:
            view[:] = -own
        return rows if matches and self.bound_multipliers is not None else None
