"""CHOLMOD asks OpenMP for four threads whatever the machine, and they fight with its BLAS."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import cache

from largeopt.typing import Foreign


@cache
def _pools() -> tuple[list[Foreign], list[Foreign]]:
    from threadpoolctl import ThreadpoolController

    loaded = ThreadpoolController().lib_controllers
    blas = [pool for pool in loaded if pool.user_api == "blas" and "scipy" not in pool.prefix]
    return blas, [pool.dynlib for pool in loaded if pool.user_api == "openmp"]


class _SerialBlas:
    """The count of threads is the whole process's, so the last solve to leave puts it back."""

    def __init__(self) -> None:
        self._lock, self._users, self._before = threading.Lock(), 0, list[tuple[Foreign, int]]()

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._before = [(pool, pool.num_threads) for pool in _pools()[0]]
                for pool, _ in self._before:
                    pool.set_num_threads(1)
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._restore()

    def after_fork(self) -> None:
        """The solves of other threads do not go on in the child."""
        self._lock, self._users = threading.Lock(), 0
        self._restore()

    def _restore(self) -> None:
        while self._before:
            pool, count = self._before.pop()
            pool.set_num_threads(count)


_SERIAL_BLAS = _SerialBlas()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_SERIAL_BLAS.after_fork)


@contextmanager
def few_threads(threaded_blas: bool) -> Iterator[None]:
    """OpenMP's setting is the calling thread's own."""
    before = [(library, library.omp_get_max_active_levels()) for library in _pools()[1]]
    for library, _ in before:
        library.omp_set_max_active_levels(0)
    try:
        with nullcontext() if threaded_blas else _SERIAL_BLAS:
            yield
    finally:
        for library, levels in before:
            library.omp_set_max_active_levels(levels)
