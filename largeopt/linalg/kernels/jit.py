"""Compilation by Numba, put off until the first call so that importing the package is quick."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache, cached_property, update_wrapper
from typing import Any, Generic, ParamSpec, TypeVar, cast

from largeopt.linalg.stopwatch import Work, counts_as, running
from largeopt.typing import Foreign

P = ParamSpec("P")
R = TypeVar("R")

# Sparse rows are short: vectorising their sums makes them three times slower.
IN_ORDER = frozenset({"contract"})
# Sums may be reordered into SIMD lanes, but NaN and infinity keep their meaning.
REORDER = IN_ORDER | {"reassoc"}

_interpreting = ContextVar("interpreting", default=False)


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
        self._function = function
        self._settings = {"fastmath": set(fastmath) or False, **settings}

    def __call__(self, *args: P.args, **kwargs: P.kwargs) -> R:
        return self._function(*args, **kwargs)

    @property
    def runnable(self) -> Callable[P, R]:
        return self._function if _interpreting.get() else self.compiled

    @cached_property
    def compiled(self) -> Callable[P, R]:
        numba = _numba()
        settings = {
            "nogil": True,
            "error_model": "numpy",
            "no_cfunc_wrapper": True,
            **self._settings,
        }
        try:
            dispatcher = numba.njit(cache=True, **settings)(self._function)
        except RuntimeError:  # There is nowhere to write a cache.
            dispatcher = numba.njit(**settings)(self._function)
        return cast(Callable[P, R], dispatcher)

    @property
    def _numba_type_(self) -> Any:
        """Numba asks for this on meeting the object in code that it is compiling."""
        import numba

        return numba.typeof(self.compiled)


class Jitted(Jittable[P, R]):
    """A function that runs compiled, without the GIL."""

    def __call__(self, *args: P.args, **kwargs: P.kwargs) -> R:
        return self.runnable(*args, **kwargs)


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
