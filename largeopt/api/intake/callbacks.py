"""SciPy's styles of callback, and `return_all`."""

import inspect
from collections.abc import Callable, Mapping

import numpy as np

from largeopt.api.intake.shapes import Shape
from largeopt.core.driver import Observer
from largeopt.core.history import Record
from largeopt.core.point import Point
from largeopt.core.result import Result
from largeopt.linalg.arrays import Vector
from largeopt.linalg.spaces.ranks import Ranks
from largeopt.typing import Fields, Unchecked


def observers_of(
    callback: Unchecked,
    ranks: Ranks,
    describe: Callable[[Point], Fields],
    shape: Shape,
    position: Callable[[Point], Vector] = lambda point: point.x.copy(),
    gets_state: bool = False,
    complete: Callable[[Fields], Fields] = dict,
    second: Callable[[Result], Unchecked] | None = None,
) -> list[Observer]:
    """`position` gives the x that the user sees, and `describe` the other fields of a result.
    `complete` adds those that follow from them. With `second`, a callback of two arguments gets
    that in the place of the result, and what it returns is ignored.

    The ranks stop together, though only some of them may have a callback.
    """
    if not ranks.merged(callback is not None, max):
        return []
    show = (lambda x, result: None) if callback is None else _styled(callback, gets_state, second)

    def observer(record: Record, point: Point) -> None:
        if record.nit:
            with ranks.together():
                x = shape.shown(position(point))
                show(x, lambda: Result(complete(record._asdict() | describe(point)), x=x))

    return [observer]


def _styled(
    callback: Unchecked, gets_state: bool, second: Callable[[Result], Unchecked] | None
) -> Callable[[Vector, Callable[[], Result]], object]:
    """`callback(intermediate_result)` is told by the name of its argument from `callback(xk)`.

    One that `gets_state`, as in SciPy's "trust-constr", stops the run by returning a true value.
    """
    if not callable(callback):
        raise TypeError(f"callback must be a function, got {type(callback).__name__}")
    parameters: Mapping[str, inspect.Parameter]
    try:
        parameters = inspect.signature(callback).parameters
    except (TypeError, ValueError):  # Some built-ins have no signature.
        parameters = {}
    positional = [p for p in parameters.values() if p.kind <= p.VAR_POSITIONAL]
    required = [p for p in positional if p.default is p.empty and p.kind != p.VAR_POSITIONAL]
    takes_two = len(positional) > 1 or any(p.kind == p.VAR_POSITIONAL for p in positional)

    def show(x: Vector, result: Callable[[], Result]) -> None:
        if set(parameters) == {"intermediate_result"}:
            answer = callback(intermediate_result=result())
            stops = gets_state and answer
        elif second and takes_two:
            stops = False
            callback(x.copy(), second(result()))
        elif len(required) == 2 or (gets_state and takes_two):
            stops = callback(x.copy(), result())
        else:
            stops = _is_true(callback(x)) and gets_state
        if stops:
            raise StopIteration

    return show


def _is_true(answer: object) -> bool:
    return isinstance(answer, bool | np.bool_) and bool(answer)


class Iterates:
    """An observer that keeps every x, if `return_all` asks."""

    def __init__(self, is_wanted: bool) -> None:
        self.is_wanted, self.kept = is_wanted, list[Vector]()

    def __call__(self, _: Record, point: Point) -> None:
        if self.is_wanted:
            self.kept.append(point.x.copy())

    def added_to(self, result: Result) -> Result:
        if self.kept:
            result["allvecs"] = self.kept
        return result
