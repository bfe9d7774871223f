"""Where the time of a run goes. It is only ever reported: no choice depends on it."""

import time
from collections import defaultdict
from collections.abc import Callable
from contextvars import ContextVar
from enum import StrEnum
from functools import wraps
from typing import ParamSpec, Self, TypeVar

P = ParamSpec("P")
R = TypeVar("R")


class Work(StrEnum):
    function = "function"
    hessian = "hessian"
    products = "products"
    setup = "setup"
    factors = "factors"
    uncertainty = "uncertainty"
    compiling = "compiling"
    rest = "rest"


class Stopwatch:
    """In a `with`, each moment of this thread counts for the innermost work that is under way."""

    def __init__(self) -> None:
        self._seconds: dict[Work, float] = defaultdict(float)
        self._under_way, self._since = [Work.rest], time.perf_counter()

    def __enter__(self) -> Self:
        self._token = _running.set(self)
        return self

    def __exit__(self, *_: object) -> None:
        _running.reset(self._token)

    def begin(self, work: Work) -> None:
        self._charge()
        self._under_way.append(work)

    def end(self) -> None:
        self._charge()
        self._under_way.pop()

    def seconds(self) -> dict[str, float]:
        self._charge()
        return {str(work): self._seconds[work] for work in Work}

    def _charge(self) -> None:
        now = time.perf_counter()
        self._seconds[self._under_way[-1]] += now - self._since
        self._since = now


_running = ContextVar[Stopwatch | None]("stopwatch", default=None)
running = _running.get


def counts_as(work: Work) -> Callable[[Callable[P, R]], Callable[P, R]]:
    def decorated(function: Callable[P, R]) -> Callable[P, R]:
        @wraps(function)
        def timed(*args: P.args, **kwargs: P.kwargs) -> R:
            if (stopwatch := running()) is None:
                return function(*args, **kwargs)
            stopwatch.begin(work)
            try:
                return function(*args, **kwargs)
            finally:
                stopwatch.end()

        return timed

    return decorated
