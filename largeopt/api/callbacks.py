"""SciPy's styles of callback, and `return_all`."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

from largeopt.core.driver import Observer
from largeopt.core.history import Record
from largeopt.core.objective import Point
from largeopt.core.result import Result
from largeopt.linalg.arrays import Vector
from largeopt.linalg.ranks import Ranks


def observers_of(
    callback: Any,
    ranks: Ranks,
    describe: Callable[[Point], dict[str, Any]],
    position: Callable[[Point], Vector] = lambda point: point.x.copy(),
) -> list[Observer]:
    """`position` gives the x that the user sees, and `describe` the other fields of a result.

    The ranks stop together, though only some of them may have a callback.
    """
    if not ranks.merged(callback is not None, max):
        return []
    show = (lambda x, result: None) if callback is None else _styled(callback)

    def observer(record: Record, point: Point) -> None:
        if record.nit:
            with ranks.together():
                x = position(point)
                show(x, lambda: Result(record._asdict() | describe(point), x=x))

    return [observer]


def _styled(callback: Any) -> Callable[[Vector, Callable[[], Result]], object]:
    """`callback(intermediate_result)` is told by the name of its argument from `callback(xk)`."""
    if not callable(callback):
        raise TypeError(f"callback must be a function, got {type(callback).__name__}")
    parameters: Mapping[str, inspect.Parameter]
    try:
        parameters = inspect.signature(callback).parameters
    except (TypeError, ValueError):  # Some built-ins have no signature.
        parameters = {}
    if set(parameters) == {"intermediate_result"}:
        return lambda x, result: callback(intermediate_result=result())
    required = [
        p for p in parameters.values() if p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD
    ]

    def as_in_trust_constr(x: Vector, result: Callable[[], Result]) -> None:
        if callback(x.copy(), result()):
            raise StopIteration

    return as_in_trust_constr if len(required) == 2 else lambda x, result: callback(x)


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
