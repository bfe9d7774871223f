"""The intake for what describes the unknowns: `x0`, `bounds`, `metric`, `x_scale` and `state`."""

import numpy as np
import scipy.sparse as sp

from largeopt.api.intake.bounds import as_box
from largeopt.api.intake.shapes import Shape
from largeopt.linalg.arrays import Mask, Vector, finite_vector
from largeopt.linalg.operators import SparseOperator
from largeopt.linalg.spaces.box import Box
from largeopt.linalg.spaces.metric import MetricSpace
from largeopt.linalg.spaces.ranks import ALONE, Ranks
from largeopt.linalg.spaces.space import Space
from largeopt.typing import Unchecked


class Unknowns:
    def __init__(
        self, x0: object, shape: Shape, metric: object = None, ranks: Ranks = ALONE
    ) -> None:
        self.start = shape.start(x0)
        size = self.start.size
        self.space = Space(size, ranks) if metric is None else MetricSpace(size, metric, ranks)
        self.box: Box | None = None
        self.metric: MetricSpace | None = None  # if it has been set aside
        if self.space.dimension == 0:
            raise ValueError("x0 must have at least one entry")

    def bound(self, lower: Vector, upper: Vector) -> None:
        self.box = as_box(self.space, lower, upper)
        self.start = self.start if self.box is None else self.box.clipped(self.start)

    def measure_in(self, x_scale: Vector) -> None:
        metric = SparseOperator(sp.diags_array(x_scale**-2, format="csr"))
        self.space = MetricSpace(x_scale.size, metric, self.space.ranks)
        self.box = self.box and Box(self.space, self.box.lower, self.box.upper)

    def set_metric_aside(self) -> None:
        """The methods for constraints have norms of their own, and use it only for curvature."""
        if isinstance(self.space, MetricSpace):
            self.metric, self.space = self.space, Space(self.space.size, self.space.ranks)
            self.box = self.box and Box(self.space, self.box.lower, self.box.upper)

    def released_start(self) -> Vector:
        """Whoever takes it holds the only reference, and so can free its memory."""
        start, self.start = self.start, np.empty(0)
        return start


def as_x_scale(x_scale: Unchecked, shape: Shape, metric: object) -> Vector | None:
    if x_scale is None:
        return None
    if metric is not None:
        raise ValueError("x_scale and metric both set the size of a step. Give only one")
    x_scale = shape.flat(x_scale)
    scales = finite_vector(x_scale, "x_scale", 1 if np.size(x_scale) == 1 else shape.size)
    if not (scales > 0).all():
        raise ValueError(f"x_scale must be positive, but one entry is {scales.min()}")
    return scales * np.ones(shape.size)


def as_states(state: Unchecked, shape: Shape) -> Mask | None:
    """Indices and slices count the entries of `x.ravel()`."""
    if state is None:
        return None
    states = np.zeros(shape.size, bool)
    try:
        states[state if isinstance(state, slice) else np.ravel(state)] = True
    except (IndexError, TypeError, ValueError) as error:
        raise ValueError(
            f"state must be indices, a slice or a mask of the {shape.size} unknowns: {error}"
        ) from None
    if not states.any():
        raise ValueError("state must pick at least one unknown")
    if np.asarray(state).dtype.kind in "iu" and np.size(state) > states.sum():
        raise ValueError("state must not repeat an index. A mask must be of booleans")
    return states
