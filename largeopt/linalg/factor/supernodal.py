"""Supernodal LDLᵀ by rslab. It pivots only inside a supernode, so a zero block must be shifted."""

import importlib
import os
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial

import numpy as np

from largeopt.linalg.arrays import Vector
from largeopt.linalg.factor.interface import MANY, Breakdown, Fill, Inertia
from largeopt.linalg.factor.waiting import Worker
from largeopt.linalg.kernels.threads import thread_count
from largeopt.linalg.memory import require_memory
from largeopt.linalg.stopwatch import Work, counts_as
from largeopt.typing import Foreign, SparseMatrix

THREADED_FLOPS = 2e7

_FIRST_PROCESS = os.getpid()


class Rslab:
    name = "rslab"

    def __init__(
        self, lower: SparseMatrix, predicted: Fill | None = None, factorizations: int = MANY
    ) -> None:
        """With a prediction, the analysis is put off until the first factor."""
        self._lower, self._factorizations = lower, factorizations
        self._symbolic: Foreign = None
        self._factor: Foreign = None
        self.fill = predicted or self._analyse()

    def _analyse(self) -> Fill:
        settings = {"path": "ldlt", "force_accept": True}
        fill, self._symbolic = analysed(self._lower, self._factorizations, **settings)
        return fill

    @counts_as(Work.factors)
    def refactor(self, values: Vector) -> None:
        if self._symbolic is None:
            require_memory(4 * self.fill.nonzeros, "The factor")
            self.fill = self._analyse()
        is_first, self._factor = self._factor is None, False  # Free the old one first.
        try:
            self._factor = factored(self._symbolic, self.fill, values, is_first)
        except (RuntimeError, ValueError) as error:
            raise Breakdown(str(error)) from None
        self.inertia = Inertia(*self._factor.inertia)
        if self._factor.n_perturbed or self.inertia.zero:
            raise Breakdown("a pivot is zero or not finite")

    def solve(self, b: Vector) -> Vector:
        x: Vector = call(self._factor.solve, b)
        return x


def analysed(
    matrix: SparseMatrix, factorizations: int, **settings: Foreign
) -> tuple[Fill, Foreign]:
    """By minimum fill, or by nested dissection if that repays the search and is better."""

    def ordered_by(ordering: str) -> tuple[Fill, Foreign]:
        threads = _threads(100.0 * matrix.nnz)
        symbolic = call(_library().analyze, matrix, ordering=ordering, threads=threads, **settings)
        columns, rows = np.array(symbolic.front_dims, dtype=np.float64).reshape(-1, 2).T
        flops = float((rows**3 - (rows - columns) ** 3).sum() / 3)
        return Fill(matrix.shape[0], float(symbolic.factor_nnz), flops), symbolic

    first = ordered_by("amf")
    if not first[0].repays_dissection(matrix.nnz, factorizations):
        return first
    return min(first, ordered_by("metis"), key=lambda pair: pair[0].flops)


def factored(symbolic: Foreign, fill: Fill, values: Vector, is_first: bool) -> Foreign:
    threads = _threads(fill.flops)
    if is_first and fill.flops > THREADED_FLOPS:
        require_memory(symbolic.memory_plan(threads=threads)["peak_bytes"], "The factor")
    if not fill.is_long:
        return call(symbolic.factor, values, threads=threads)
    flag = _library().Interrupt()
    return Worker().run(
        partial(symbolic.factor, values, threads=threads, interrupt=flag), flag.cancel
    )


@cache
def _library() -> Foreign:
    """Its allocator crashes once the thread that loaded it has ended, so that one must last."""
    if threading.current_thread() is threading.main_thread():
        return importlib.import_module("rslab")
    return _caller(os.getpid()).submit(importlib.import_module, "rslab").result()


def _threads(flops: float) -> int:
    return thread_count() if flops > THREADED_FLOPS else 1


def call(function: Callable[..., Foreign], *args: Foreign, **settings: Foreign) -> Foreign:
    """rslab keeps a pool for each calling thread, and a fork kills it. A child needs a new one."""
    if os.getpid() == _FIRST_PROCESS:
        return function(*args, **settings)
    return _caller(os.getpid()).submit(function, *args, **settings).result()


@cache
def _caller(process: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(1)
