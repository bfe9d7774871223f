"""Supernodal LDLᵀ by rslab. It pivots only inside a supernode, so a zero block must be shifted."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any

import numpy as np

from largeopt.linalg.arrays import Vector
from largeopt.linalg.factor.interface import MANY, Breakdown, Fill, Inertia
from largeopt.linalg.kernels.threads import thread_count
from largeopt.linalg.memory import require_memory

THREADED_FLOPS = 2e7

_FIRST_PROCESS = os.getpid()


class Rslab:
    name = "rslab"

    def __init__(
        self, lower: Any, predicted: Fill | None = None, factorizations: int = MANY
    ) -> None:
        """With a prediction, the analysis is put off until the first factor."""
        self._lower, self._factorizations = lower, factorizations
        self._symbolic: Any = None
        self._factor: Any = None
        self.fill = predicted or self._analyse()

    def _analyse(self) -> Fill:
        fill, self._symbolic = self._ordered_by("amf")
        if fill.repays_dissection(self._lower.nnz, self._factorizations):
            fill, self._symbolic = min(
                (fill, self._symbolic), self._ordered_by("metis"), key=lambda pair: pair[0].flops
            )
        return fill

    def _ordered_by(self, ordering: str) -> tuple[Fill, Any]:
        import rslab

        settings = {"force_accept": True, "threads": _threads(100.0 * self._lower.nnz)}
        symbolic = _call(rslab.analyze, self._lower, path="ldlt", ordering=ordering, **settings)
        columns, rows = np.array(symbolic.front_dims, dtype=np.float64).reshape(-1, 2).T
        flops = float((rows**3 - (rows - columns) ** 3).sum() / 3)
        return Fill(self._lower.shape[0], float(symbolic.factor_nnz), flops), symbolic

    def refactor(self, values: Vector) -> None:
        if self._symbolic is None:
            require_memory(4 * self.fill.nonzeros, "The factor")
            self.fill = self._analyse()
        threads = _threads(self.fill.flops)
        if self._factor is None and self.fill.flops > THREADED_FLOPS:
            require_memory(self._symbolic.memory_plan(threads=threads)["peak_bytes"], "The factor")
        self._factor = False  # Free the old one first.
        try:
            self._factor = _call(self._symbolic.factor, values, threads=threads)
        except (RuntimeError, ValueError) as error:
            raise Breakdown(str(error)) from None

    def solve(self, b: Vector) -> Vector:
        x: Vector = _call(self._factor.solve, b)
        return x

    @property
    def inertia(self) -> Inertia:
        return Inertia(*self._factor.inertia)


def _threads(flops: float) -> int:
    return thread_count() if flops > THREADED_FLOPS else 1


def _call(function: Callable[..., Any], *args: Any, **settings: Any) -> Any:
    """rslab keeps a pool for each calling thread, and a fork kills it. A child needs a new one."""
    if os.getpid() == _FIRST_PROCESS:
        return function(*args, **settings)
    return _caller(os.getpid()).submit(function, *args, **settings).result()


@cache
def _caller(process: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(1)
