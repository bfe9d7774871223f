"""What the methods for constraints have in common."""

from typing import Any, Protocol

from largeopt.constrained.curvature import Curvature
from largeopt.constrained.units import Units
from largeopt.core.point import Point
from largeopt.core.problem import Method, Problem
from largeopt.linalg.arrays import Vector
from largeopt.linalg.spaces.box import Box


class ConstrainedState(Protocol):
    point: Point
    units: Units
    curvature: Curvature
    escapes: int  # from saddles, so far


class ConstrainedMethod(Method[Any], Protocol):
    def first_x(self, x0: Vector, box: Box, units: Vector | None = None) -> Vector: ...


def start_afresh(
    method: ConstrainedMethod, problem: Problem, state: ConstrainedState, point: Point
) -> None:
    vars(state).update(vars(method.start(problem, point)), escapes=state.escapes)
