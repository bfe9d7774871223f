"""Sparse symmetric factorisations: analyse once, refactor many times, solve."""

from contextlib import suppress

from largeopt.linalg.arrays import Vector
from largeopt.linalg.factor.cholmod import Cholmod, is_available
from largeopt.linalg.factor.interface import MANY, Breakdown, Factorization
from largeopt.linalg.factor.pivoted import Feral
from largeopt.linalg.factor.simplicial import Qdldl
from largeopt.linalg.factor.supernodal import Rslab
from largeopt.linalg.stopwatch import Work, counts_as
from largeopt.typing import SparseMatrix

__all__ = ["Breakdown", "Factorization", "Feral", "analyse", "factor_if_definite"]

FEW_ENTRIES = 7000  # Then a trial factor by QDLDL is the quickest way to learn the fill.


@counts_as(Work.factors)
def analyse(
    lower: SparseMatrix, definite: bool, factorizations: int = MANY, interruptible: bool = False
) -> Factorization:
    """Orders a definite or quasi-definite matrix, given as a canonical CSC lower triangle.

    CHOLMOD holds the GIL, so a long factorisation is `interruptible` only by way of rslab.
    """
    if is_available():
        cholmod = Cholmod(lower, factorizations, may_dissect_long=not interruptible)
        if interruptible and cholmod.fill.is_long:
            return Rslab(lower)
        return cholmod if definite or cholmod.fill.is_light else Rslab(lower, cholmod.fill)
    if lower.nnz <= FEW_ENTRIES:
        with suppress(Breakdown):  # It refuses an empty matrix, or a gap in the diagonal.
            if (qdldl := Qdldl(lower)).fill.is_light:
                return qdldl
        return Rslab(lower)
    rslab = Rslab(lower, None, factorizations)
    return Qdldl(lower, rslab.fill) if rslab.fill.is_light else rslab


def factor_if_definite(factorization: Factorization, values: Vector) -> bool:
    try:
        factorization.refactor(values)
    except Breakdown:
        return False
    return factorization.inertia.negative == 0
