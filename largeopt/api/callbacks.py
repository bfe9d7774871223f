"""Ways to watch a run: SciPy's two styles of callback, the printed table, and the iterates."""

import inspect
from collections.abc import Callable
from types import MappingProxyType
from typing import Any

from largeopt.core.driver import Observer
from largeopt.core.history import Record, print_record
from largeopt.core.objective import Point
from largeopt.core.result import Result
from largeopt.linalg.arrays import Vector


def _with_gradient(point: Point) -> dict[str, Any]:
    return {"jac": point.g.copy()}


def as_observer(
    callback: Any, describe: Callable[[Point], dict[str, Any]] = _with_gradient
) -> Observer:
    """`callback(intermediate_result)` is told by the name of its argument from `callback(xk)`."""
    if not callable(callback):
        raise TypeError(f"callback must be a function, got {type(callback).__name__}")
    try:
        parameters = inspect.signature(callback).parameters
    except (TypeError, ValueError):  # Some built-ins have no signature.
        parameters = MappingProxyType({})
    wants_result = set(parameters) == {"intermediate_result"}
    required = [
        p for p in parameters.values() if p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD
    ]

    def observer(record: Record, point: Point) -> None:
        if record.nit == 0:
            return
        if wants_result or len(required) == 2:
            result = Result(record._asdict() | describe(point), x=point.x.copy())
            if wants_result:
                callback(intermediate_result=result)
            elif callback(point.x.copy(), result):  # as in SciPy's "trust-constr"
                raise StopIteration
        else:
            callback(point.x.copy())

    return observer


class Watch:
    """Prints a run if `disp` asks, and keeps its iterates if `return_all` does."""

    def __init__(self, disp: bool, return_all: bool = False) -> None:
        self.disp, self.iterates = disp, list[Vector]()
        self.observers: list[Observer] = [lambda record, _: print_record(record)] if disp else []
        if return_all:
            self.observers.append(lambda _, point: self.iterates.append(point.x.copy()))

    def finished(self, result: Result) -> Result:
        if self.iterates:
            result["allvecs"] = self.iterates
        if self.disp:
            print(f"\n{result}")
        return result
