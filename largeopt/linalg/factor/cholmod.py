"""CHOLMOD, through scikit-sparse 0.4: supernodal Cholesky, or for light fill LDLᵀ by columns."""

import importlib
import warnings
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import cache

import numpy as np
import scipy.sparse as sp

from largeopt.linalg.arrays import Indices, Vector
from largeopt.linalg.factor.fill import predicted_fill
from largeopt.linalg.factor.interface import (
    MANY,
    Breakdown,
    Fill,
    Inertia,
    require_finite,
    signs_of,
)
from largeopt.linalg.factor.library_threads import few_threads
from largeopt.linalg.memory import require_memory
from largeopt.linalg.stopwatch import Work, counts_as
from largeopt.typing import Foreign, SparseMatrix

THREADED_FLOPS = 1e9
LARGE = 100_000  # entries
BYTES_PER_ENTRY = 14  # with the indices, and the zeros that supernodes take in


@cache
def _library() -> Foreign:
    try:
        library = importlib.import_module("sksparse.cholmod")
    except ImportError:
        return None
    if hasattr(library, "cho_factor"):
        message = (
            "This version of scikit-sparse has another interface, so rslab stands in for CHOLMOD. "
            'To use CHOLMOD: pip install "scikit-sparse<0.5"'
        )
        warnings.warn(message, RuntimeWarning, stacklevel=2)
        return None
    return library


def is_available() -> bool:
    return _library() is not None


class Cholmod:
    name = "cholmod"

    def __init__(
        self, lower: SparseMatrix, factorizations: int = MANY, may_dissect_long: bool = True
    ) -> None:
        self._matrix = sp.csc_matrix(lower, copy=True)  # CHOLMOD may write to what it is given.
        # A few factorisations do not repay a second analysis, so the first finds supernodes too.
        self._mode = "supernodal" if factorizations < MANY and lower.nnz > LARGE else "simplicial"
        self.fill, self._factor = self._ordered_by("amd")
        # Dissection seldom saves more than nine tenths.
        stays_long = self.fill._replace(flops=self.fill.flops / 10).is_long
        repays = self.fill.repays_dissection(lower.nnz, factorizations)
        if repays and (may_dissect_long or not stays_long):
            with suppress(_library().CholmodNotInstalledError):
                self.fill, self._factor = min(
                    (self.fill, self._factor), self._ordered_by("metis"), key=lambda p: p[0].flops
                )
        self._allocated = False
        self._order: Indices | None = None

    def _ordered_by(self, method: str) -> tuple[Fill, Foreign]:
        try:
            symbolic = _library().analyze(self._matrix, self._mode, method)
        except _library().CholmodTooLargeError:  # for supernodes with 32-bit indices
            self._mode = "simplicial"
            symbolic = _library().analyze(self._matrix, self._mode, method)
        return predicted_fill(self._matrix, symbolic.P()), symbolic

    def _analyse_supernodes(self) -> None:
        """Permutes the matrix once, so that CHOLMOD need not look for the ordering again."""
        self._order = np.array(self._factor.P(), np.intp)
        self._rank = np.empty_like(self._order)
        self._rank[self._order] = np.arange(self._order.size)
        entries = self._matrix.tocoo()
        i, j = self._rank[entries.row], self._rank[entries.col]
        places = np.arange(1.0, entries.nnz + 1), (np.maximum(i, j), np.minimum(i, j))
        self._matrix = matrix = sp.csc_matrix(places, shape=entries.shape)
        self._source = matrix.data.astype(np.intp) - 1
        if self.fill.nonzeros > 1e9:
            matrix.indices, matrix.indptr = (
                a.astype(np.int64) for a in (matrix.indices, matrix.indptr)
            )
        self._factor = _library().analyze(matrix, "supernodal", "natural")

    @counts_as(Work.factors)
    def refactor(self, values: Vector) -> None:
        if not self._allocated:
            require_memory(BYTES_PER_ENTRY * self.fill.nonzeros, "The factor")
            self._allocated, self._supernodal = True, not self.fill.is_light
            if self._supernodal and self._mode == "simplicial":
                self._analyse_supernodes()
            elif self._mode == "supernodal" and not self._supernodal:
                self._factor = _library().analyze(self._matrix, "simplicial", "amd")
        if self._order is None:
            self._matrix.data[:] = values
        else:
            np.take(values, self._source, out=self._matrix.data, mode="clip")
        try:
            with self._threads(self.fill.flops > THREADED_FLOPS):
                self._factor.cholesky_inplace(self._matrix)
        except _library().CholmodNotPositiveDefiniteError as error:
            raise Breakdown(str(error)) from None
        if self._supernodal:
            require_finite(values)  # The BLAS lets NaN through.
            self.inertia = Inertia(self.fill.columns, 0)
        else:
            self.inertia = signs_of(self._factor.D())

    def solve(self, b: Vector) -> Vector:
        if not self._supernodal:
            return np.asarray(self._factor.solve_A(b))
        with few_threads(False):
            if self._order is None:
                return np.asarray(self._factor.solve_A(b))
            return np.asarray(self._factor.solve_A(b.take(self._order)).take(self._rank))

    def _threads(self, threaded_blas: bool) -> AbstractContextManager[None]:
        return few_threads(threaded_blas) if self._supernodal else nullcontext()
