"""Kernels that run block by block on a small pool of threads.

The blocks depend on the length of the vector alone, and their results are merged in order, so the
bits do not depend on the number of threads. Numba's own `parallel=True` is no use here: its OpenMP
layer kills forked children, and its work queue aborts when two threads enter it.
"""

import os
import threading
from collections.abc import Callable
from functools import lru_cache, reduce
from itertools import pairwise
from queue import SimpleQueue
from typing import Any, TypeAlias

import numpy as np

from largeopt.linalg.kernels.jit import IN_ORDER, MOST_INTERPRETED, REORDER, Jittable, P, R

# A half-open range of indices. They are unsigned, which spares Numba a test for negative ones.
Span: TypeAlias = tuple[np.uint64, np.uint64]

SMALLEST_BLOCK = 1 << 15  # Less work than this does not repay waking a thread.
SMALLEST_THREADED = 2 * SMALLEST_BLOCK
FEWEST_THREADED_NONZEROS = 400_000
LARGEST_BLOCK = 1 << 18
PREFERRED_BLOCKS = 8
# Up to this span a kernel runs strictly. That also keeps its bits from depending on addresses: a
# loop that writes is vectorised only if its arrays lie some way apart, which short ones may not.
SHORT = 256
THREAD_VARIABLES = ("LARGEOPT_NUM_THREADS", "NUMBA_NUM_THREADS", "OMP_NUM_THREADS")


@lru_cache(maxsize=256)
def span(size: int) -> Span:
    return np.uint64(0), np.uint64(size)


@lru_cache(maxsize=256)
def blocks(size: int) -> tuple[Span, ...]:
    """Equal blocks that cover range(size), a power of two of them."""
    count = 1
    while size >= 2 * count * (SMALLEST_BLOCK if count < PREFERRED_BLOCKS else LARGEST_BLOCK // 2):
        count *= 2
    return tuple(pairwise(np.uint64(size * k // count) for k in range(count + 1)))


def row_blocks(rows: int, nonzeros: int) -> tuple[Span, ...]:
    """Blocks of the rows of a matrix. Long rows repay threads sooner than `blocks` would say."""
    count = max(len(blocks(rows)), 1 + (nonzeros >= FEWEST_THREADED_NONZEROS))
    return tuple(pairwise(np.uint64(rows * k // count) for k in range(count + 1)))


def thread_count() -> int:
    for variable in THREAD_VARIABLES:
        setting = os.environ.get(variable, "").strip()
        if setting.isdecimal() and int(setting) > 0:
            return int(setting)
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


class _Job:
    """One call of a kernel. Each thread that joins in claims blocks until none is left."""

    def __init__(
        self, kernel: Callable[..., Any], spans: tuple[Span, ...], args: tuple[Any, ...]
    ) -> None:
        self.kernel, self.args, self.blocks = kernel, args, spans
        self.unclaimed = iter(range(len(self.blocks)))
        self.finished: SimpleQueue[tuple[int, Any]] = SimpleQueue()

    def join_in(self) -> None:
        for index in self.unclaimed:
            try:
                self.finished.put((index, self.kernel(self.blocks[index], *self.args)))
            except Exception as error:
                self.finished.put((index, error))

    def results(self) -> list[Any]:
        by_block = dict(self.finished.get() for _ in self.blocks)
        self.args = ()  # A helper that wakes late must not keep the vectors alive.
        for result in by_block.values():
            if isinstance(result, Exception):
                raise result
        return [by_block[index] for index in range(len(self.blocks))]


class _Pool:
    """Helper threads shared by all solves. The caller works too, so it never waits for one."""

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self.jobs: SimpleQueue[_Job] = SimpleQueue()
        self.starting = threading.Lock()
        self.helpers: int | None = None

    def run(self, job: _Job) -> list[Any]:
        helpers = self._start() if self.helpers is None else self.helpers
        for _ in range(min(helpers, len(job.blocks) - 1)):
            self.jobs.put(job)
        job.join_in()
        return job.results()

    def _start(self) -> int:
        with self.starting:
            if self.helpers is None:
                self.helpers = thread_count() - 1
                for _ in range(self.helpers):
                    threading.Thread(target=self._serve, name="largeopt", daemon=True).start()
            return self.helpers

    def _serve(self) -> None:
        while True:
            self.jobs.get().join_in()


_pool = _Pool()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.reset)


def add(left: Any, right: Any) -> Any:
    """The sum of two results of a kernel: numbers, arrays, tuples of them, or None."""
    if isinstance(left, tuple):
        return tuple(map(add, left, right))
    return None if left is None else left + right


class Kernel(Jittable[P, R]):
    """A compiled loop over the span that is its first argument, which starts at zero.

    Unless it `allocates`, it need not count references to its arrays.
    """

    def __init__(
        self,
        function: Callable[P, R],
        merge: Callable[[R, R], R] = add,
        fastmath: frozenset[str] = REORDER,
        allocates: bool = False,
    ) -> None:
        super().__init__(function, fastmath, _nrt=allocates)
        self.merge, self._most_strict = merge, SHORT if fastmath else MOST_INTERPRETED

    def __call__(self, *args: P.args, **_: P.kwargs) -> R:
        size = int(args[0][1])  # type: ignore[index]
        if size <= self._most_strict:
            return self.on_small(*args)
        if size < SMALLEST_THREADED:
            return self.runnable(*args)  # type: ignore[call-arg]
        return self.over(blocks(size), *args[1:])

    def over(self, spans: tuple[Span, ...], *args: Any) -> R:
        """On blocks of the caller's choice. The other arguments follow."""
        if len(spans) == 1:
            return self.runnable(spans[0], *args)  # type: ignore[call-arg, arg-type]
        merged: R = reduce(self.merge, _pool.run(_Job(self.compiled, spans, args)))
        return merged


class TallyingKernel(Kernel[P, None]):
    """A kernel that adds sums into the array that is its last argument. Each block gets its own.

    Allocating the array inside the kernel would double the time that it takes to compile.
    """

    def __call__(self, *args: P.args, **_: P.kwargs) -> None:
        size = int(args[0][1])  # type: ignore[index]
        if size <= SHORT:
            return self.on_small(*args)
        compiled: Callable[..., None] = self.compiled
        if size < SMALLEST_THREADED:
            return compiled(*args)
        total: Any = args[-1]

        def tally(*inputs: Any) -> Any:
            sums = np.zeros_like(total)
            compiled(*inputs, sums)
            return sums

        with np.errstate(all="ignore"):  # As in compiled code, the caller tests what comes out.
            total += reduce(add, _pool.run(_Job(tally, blocks(size), args[1:-1])))
        return None


def on_each_block(function: Callable[[Span], R], spans: tuple[Span, ...]) -> list[R]:
    """For work that is more than one kernel. It runs in parallel where it lets go of the GIL."""
    return _pool.run(_Job(function, spans, ()))


def tallying_kernel(function: Callable[P, None]) -> TallyingKernel[P]:
    return TallyingKernel(function)


def kernel(function: Callable[P, R]) -> Kernel[P, R]:
    """A kernel whose results add up over the blocks."""
    return Kernel(function)


def exact_kernel(function: Callable[P, R]) -> Kernel[P, R]:
    """One that rounds nothing, and so has only its strict version."""
    return Kernel(function, fastmath=frozenset())


def allocating_kernel(function: Callable[P, R]) -> Kernel[P, R]:
    return Kernel(function, allocates=True)


def in_order_kernel(function: Callable[P, R]) -> Kernel[P, R]:
    """A kernel whose sums are not vectorised, as suits the rows of a sparse matrix."""
    return Kernel(function, fastmath=IN_ORDER)


def kernel_merged_by(merge: Callable[[Any, Any], Any]) -> Callable[[Callable[P, R]], Kernel[P, R]]:
    return lambda function: Kernel(function, merge)
