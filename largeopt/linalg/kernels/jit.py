"""Compilation by Numba, put off until the first call so that importing the package is quick.

On small arguments it is put off further, so that the first solves of a small problem need not wait
for it. Such calls use a strict version, which rounds as Python does. So no result depends on when
that happens.
"""

import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cache, cached_property, update_wrapper
from types import FunctionType
from typing import Any, Generic, ParamSpec, TypeVar, cast

import numpy as np

from largeopt.linalg.stopwatch import Work, counts_as, running
from largeopt.typing import Foreign

P = ParamSpec("P")
R = TypeVar("R")

# Sparse rows are short: vectorising their sums makes them three times slower.
IN_ORDER = frozenset({"contract"})
# Sums may be reordered into SIMD lanes, but NaN and infinity keep their meaning.
REORDER = IN_ORDER | {"reassoc"}

MOST_INTERPRETED = 20_000  # entries in an argument

_interpreting = ContextVar("interpreting", default=False)


@dataclass
class Allowance:
    """What is left for interpreting. Loading Numba takes about these seconds, and a program that
    has solved this often is likely to go on."""

    seconds: float = 1.0
    solves: float = 3


allowance = Allowance()


@contextmanager
def interpreted() -> Iterator[None]:
    """Runs the kernels as plain Python, for a job that is shorter than the loading of Numba."""
    token = _interpreting.set(True)
    try:
        yield
    finally:
        _interpreting.reset(token)


@cache
@counts_as(Work.compiling)
def _numba() -> Foreign:
    """It holds its lock while it compiles a kernel or loads one, which a stopwatch should know."""
    import numba
    from numba.core import event

    class Listener(event.Listener):  # type: ignore[misc]
        def on_start(self, _: object) -> None:
            if stopwatch := running():
                stopwatch.begin(Work.compiling)

        def on_end(self, _: object) -> None:
            if stopwatch := running():
                stopwatch.end()

    event.register("numba:compiler_lock", Listener())
    return numba


class Jittable(Generic[P, R]):
    """A function that is interpreted when Python calls it, and compiled when compiled code does."""

    def __init__(
        self, function: Callable[P, R], fastmath: frozenset[str] = IN_ORDER, **settings: bool
    ) -> None:
        update_wrapper(self, function)
        self._function = self._uncompiled = function
        self.on_small: Callable[..., R] = self._put_off
        self._settings = {"fastmath": set(fastmath) or False, **settings}

    def __call__(self, *args: P.args, **kwargs: P.kwargs) -> R:
        return self._function(*args, **kwargs)

    @property
    def runnable(self) -> Callable[P, R]:
        return self._function if _interpreting.get() else self.compiled

    def in_numpy(self, twin: Callable[P, R]) -> Callable[P, R]:
        """A decorator. The twin is interpreted in its place, and must give the same bits."""
        self._uncompiled = twin
        return twin

    def _put_off(self, *args: Any) -> R:
        is_allowed = min(allowance.seconds, allowance.solves) > 0 or _interpreting.get()
        if not is_allowed or _most_entries(args) > MOST_INTERPRETED:
            compiled: Callable[..., R] = self.strict
            self.on_small = compiled
            return compiled(*args)
        started, function = time.perf_counter(), cast(Callable[..., R], self._uncompiled)
        with np.errstate(all="ignore"):
            result = function(*args)
        allowance.seconds -= time.perf_counter() - started
        return cast(R, _as_python(result))

    @cached_property
    def compiled(self) -> Callable[P, R]:
        return cast(Callable[P, R], _compiled(self._function, self._settings))

    @cached_property
    def strict(self) -> Callable[P, R]:
        """With no operation fused or reordered."""
        plain = cast(FunctionType, self._function)
        if not self._settings["fastmath"]:
            return self.compiled
        renamed = FunctionType(plain.__code__, plain.__globals__)
        renamed.__qualname__ += "_strict"  # Numba names its cache by this.
        return cast(Callable[P, R], _compiled(renamed, self._settings | {"fastmath": False}))

    @property
    def _numba_type_(self) -> Any:
        """Numba asks for this on meeting the object in code that it is compiling."""
        import numba
        from numba.core.targetconfig import ConfigStack

        caller = ConfigStack.top_or_none()
        return numba.typeof(self.strict if caller and not caller.fastmath else self.compiled)


def _compiled(function: object, settings: Mapping[str, object]) -> Foreign:
    settings = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, **settings}
    try:
        return _numba().njit(cache=True, **settings)(function)
    except RuntimeError:  # There is nowhere to write a cache.
        return _numba().njit(**settings)(function)


def _most_entries(value: object) -> int:
    if isinstance(value, tuple):
        return max(map(_most_entries, value), default=0)
    return value.size if isinstance(value, np.ndarray) else 0


def _as_python(value: object) -> object:
    """Compiled code returns Python's numbers, which unlike NumPy's never warn."""
    if isinstance(value, tuple):
        return tuple(map(_as_python, value))
    return value.item() if isinstance(value, np.generic) else value


class Jitted(Jittable[P, R]):
    """A function that runs compiled, without the GIL."""

    def __call__(self, *args: P.args, **kwargs: P.kwargs) -> R:
        return self.runnable(*args, **kwargs)


class Small(Jittable[P, R]):
    """A function whose arguments are always small."""

    def __call__(self, *args: P.args, **_: P.kwargs) -> R:
        return self.on_small(*args)


def small(function: Callable[P, R]) -> Small[P, R]:
    return Small(function, _nrt=False)


def jit(function: Callable[P, R]) -> Jitted[P, R]:
    return Jitted(function)


def inlined(function: Callable[P, R]) -> Jittable[P, R]:
    """A helper for the innermost loop of a kernel."""
    return Jittable(function, forceinline=True, _nrt=False, no_cpython_wrapper=True)


def in_place(function: Callable[P, R]) -> Jitted[P, R]:
    """A kernel that allocates nothing, and so need not count references to its many arrays."""
    return Jitted(function, _nrt=False)


def subroutine(function: Callable[P, R]) -> Jittable[P, R]:
    """A part of an `in_place` kernel, which Python does not call."""
    return Jittable(function, _nrt=False, no_cpython_wrapper=True)


def strict_subroutine(function: Callable[P, R]) -> Jittable[P, R]:
    """One that depends on the rounding of each operation."""
    return Jittable(function, frozenset(), _nrt=False, no_cpython_wrapper=True)


def jittable(function: Callable[P, R]) -> Jittable[P, R]:
    return Jittable(function)
