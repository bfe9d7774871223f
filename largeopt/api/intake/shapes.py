"""An `x0` of any shape. The solvers see a vector, and the user sees that shape."""

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from copy import copy
from types import SimpleNamespace
from typing import Any, TypeVar

import numpy as np

from largeopt.linalg.arrays import Vector, as_real, finite_vector
from largeopt.linalg.operators import is_operator
from largeopt.typing import Unchecked

Fields = TypeVar("Fields", bound=dict[str, Unchecked])


class Shape:
    """If x0 is a vector or a number, every method returns what it is given."""

    parts = 1  # real numbers in each entry

    def __init__(self, x0: object, name: str = "x0") -> None:
        self.shape = as_real(x0, name).shape
        self.size, self.is_flat = math.prod(self.shape), len(self.shape) < 2

    def start(self, x0: object) -> Vector:
        return finite_vector(self.flat(as_real(x0, "x0")), "x0")

    def shown(self, x: Unchecked) -> Unchecked:
        return x if self.is_flat else x.reshape(self.shape)

    def stacked(self, rows: Unchecked, axis: str, labels: Unchecked = None) -> Unchecked:
        """Several of them, along a first axis. Only a field has a use for its name and labels."""
        return rows if self.is_flat else rows.reshape(-1, *self.shape)

    def flat(self, value: Unchecked) -> Unchecked:
        """Whatever has another shape is left for the usual checks."""
        if self.is_flat or isinstance(value, str):
            return value
        value = np.asarray(value) if isinstance(value, list) else value
        return value.reshape(-1) if tuple(getattr(value, "shape", ())) == self.shape else value

    def function(
        self,
        given: Any,
        flatten: Callable[[Any], Unchecked] = lambda answer: answer,
        vectors: int = 1,
    ) -> Unchecked:
        """Its first `vectors` arguments are shown to it. What is not a function is left alone."""
        if self.is_flat or is_operator(given):
            return given
        return lambda *arguments, **keywords: flatten(
            given(*map(self.shown, arguments[:vectors]), *arguments[vectors:], **keywords)
        )

    def with_flat_gradient(self, answer: Unchecked) -> Unchecked:
        is_pair = isinstance(answer, tuple | list) and len(answer) == 2
        return (answer[0], self.flat(answer[1])) if is_pair else answer

    def matrix(self, answer: Unchecked) -> Unchecked:
        """A dense derivative may have the axes of x in the place of its columns."""
        is_dense = hasattr(answer, "__array__") and not hasattr(answer, "matvec")
        if is_dense and np.shape(answer)[-len(self.shape) :] == self.shape:
            return np.reshape(answer, (-1, self.size))
        return answer

    def sides(self, bounds: Unchecked) -> Unchecked:
        """`Bounds`, or the pair of lower and upper bounds. Each may be broadcast to the shape."""
        sides = (bounds.lb, bounds.ub) if hasattr(bounds, "lb") else bounds
        if self.is_flat or not hasattr(sides, "__len__") or len(sides) != 2:
            return bounds
        lower, upper = map(self._spread, sides)
        return SimpleNamespace(lb=lower, ub=upper)

    def pairs(self, bounds: Unchecked) -> Unchecked:
        """`Bounds`, or (lower, upper) pairs, which may be broadcast to the shape too."""
        if self.is_flat or bounds is None or hasattr(bounds, "lb"):
            return self.sides(bounds)
        if isinstance(bounds, tuple) and self._are_sides(bounds):
            return self.sides(bounds)
        pairs = bounds if isinstance(bounds, np.ndarray) else np.array(list(bounds), dtype=object)
        if pairs.shape in ((2,), (self.size, 2)) and not any(map(np.ndim, pairs.flat[:2])):
            return pairs
        if pairs.ndim > 1 and pairs.shape[-1] == 2:
            with suppress(ValueError):
                return np.broadcast_to(pairs, (*self.shape, 2)).reshape(-1, 2)
        raise ValueError(
            f"bounds must be (lower, upper) pairs that suit the shape {self.shape} of x0. For "
            "arrays of lower and upper bounds, pass Bounds(lower, upper)"
        )

    def _are_sides(self, bounds: tuple[Unchecked, ...]) -> bool:
        """Whether they are a lower and an upper bound, of which one at least is a whole field."""
        shapes = {side.shape for side in bounds if isinstance(side, np.ndarray)}
        return len(bounds) == 2 and self.shape in shapes

    def _spread(self, side: Unchecked) -> Unchecked:
        if side is None or np.shape(side) == (self.size,):
            return side
        try:
            return np.broadcast_to(side, self.shape).reshape(-1)
        except ValueError:
            raise ValueError(
                f"bounds must suit the shape {self.shape} of x0, got shape {np.shape(side)}"
            ) from None

    def constraints(self, given: Unchecked) -> Unchecked:
        if self.is_flat or given is None or hasattr(given, "A"):
            return given
        wanted = {"fun": raveled, "jac": self.matrix, "hess": self.matrix}
        if isinstance(given, Mapping):
            own = {key: self.function(given[key], wanted[key]) for key in wanted if key in given}
            return {**given, **own}
        if hasattr(given, "fun"):
            given = copy(given)
            given.lb, given.ub = raveled(given.lb), raveled(given.ub)
            for key, flatten in wanted.items():
                setattr(given, key, self.function(getattr(given, key), flatten))
            return given
        is_several = np.iterable(given) and not isinstance(given, str)
        return [self.constraints(each) for each in given] if is_several else given

    def fields(self, fields: Fields, *keys: str) -> Fields:
        """Shows those of the `keys` that are there."""
        for key in keys:
            if isinstance(value := fields.get(key), list):
                fields[key] = [self.shown(each) for each in value]
            elif isinstance(value, np.ndarray) and value.shape == (self.size,):
                fields[key] = self.shown(value)
        return fields


def raveled(values: Unchecked) -> Unchecked:
    return values.reshape(-1) if getattr(values, "ndim", 0) > 1 else values
