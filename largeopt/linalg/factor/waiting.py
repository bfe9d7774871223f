"""A long call into a library runs on another thread, while this one heeds Ctrl-C and the clock."""

import atexit
import threading
import traceback
import weakref
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from functools import partial
from queue import SimpleQueue
from typing import TypeAlias, TypeVar

from largeopt.linalg.arrays import Vector
from largeopt.linalg.factor.interface import Factorization, Inertia
from largeopt.linalg.stopwatch import Work, counts_as
from largeopt.typing import Foreign

R = TypeVar("R")
_Job: TypeAlias = tuple[Callable[[], object], Future[Foreign]]

POLL = 0.05  # seconds

_check: ContextVar[Callable[[], None]] = ContextVar("check", default=lambda: None)
_confined = threading.local()


@contextmanager
def checking(check: Callable[[], None]) -> Iterator[None]:
    """`check` is called throughout each wait, and ends it by raising."""
    token = _check.set(check)
    try:
        yield
    finally:
        _check.reset(token)


class Worker:
    """A thread that lasts as long as this object. The work must let go of the GIL."""

    def __init__(self) -> None:
        self._jobs: SimpleQueue[_Job | None] = SimpleQueue()
        self._thread = threading.Thread(None, _serve, "largeopt", [self._jobs], daemon=True)
        self._thread.start()
        weakref.finalize(self, self._jobs.put, None).atexit = False

    def run(self, work: Callable[[], R], cancel: Callable[[], None] | None = None) -> R:
        """If the wait ends early, the work is left to stop by itself, and is the thread's last."""
        future: Future[R] = Future()
        self._jobs.put((partial(copy_context().run, work), future))
        try:
            while not wait([future], POLL).done:
                _check.get()()
        except BaseException:
            if cancel is not None:
                cancel()
            self._jobs.put(None)
            atexit.register(self._thread.join)  # To return into a dying interpreter would abort it.
            raise
        return future.result()


def _serve(jobs: SimpleQueue[_Job | None]) -> None:
    while job := jobs.get():
        try:
            job[1].set_result(job[0]())
        except BaseException as error:
            traceback.clear_frames(error.__traceback__)  # Their objects belong to this thread.
            job[1].set_exception(error)
        del job


def interruptibly(work: Callable[[], R], is_long: bool) -> R:
    return Worker().run(work) if is_long else work()


class Confined:
    """A factorisation that lives and dies on a thread of its own, as feral's must."""

    def __init__(self, make: Callable[[], Factorization]) -> None:
        self._worker = Worker()
        self._worker.run(lambda: setattr(_confined, "inner", make()))
        self.name, self.fill = self._ask(lambda inner: (inner.name, inner.fill))

    def _ask(self, question: Callable[[Factorization], R]) -> R:
        return self._worker.run(lambda: question(_confined.inner))

    @property
    def inertia(self) -> Inertia:
        return self._ask(lambda inner: inner.inertia)

    @counts_as(Work.factors)
    def refactor(self, values: Vector) -> None:
        self._ask(lambda inner: inner.refactor(values))
        self.fill = self._ask(lambda inner: inner.fill)

    def solve(self, b: Vector) -> Vector:
        return self._ask(lambda inner: inner.solve(b))
