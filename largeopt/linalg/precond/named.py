"""The intake for `precond` and `near_null`."""

from functools import partial

import numpy as np

from largeopt.linalg.arrays import Matrix, as_real
from largeopt.linalg.operators import as_operator, is_operator
from largeopt.linalg.precond.automatic import Automatic
from largeopt.linalg.precond.kept import KeptFactor, KeptMultigrid
from largeopt.linalg.precond.kinds import (
    Jacobi,
    Named,
    Preconditioning,
    Unpreconditioned,
    UserSupplied,
)
from largeopt.linalg.precond.recovering import Recovering, RecoveringAtOnce

SYMMETRIC: Named = {
    "auto": lambda vectors: Automatic(KeptMultigrid(vectors)),
    "jacobi": lambda _: Jacobi(),
    "amg": KeptMultigrid,
    "cholesky": lambda _: KeptFactor(),
}


def name_of(precond: object) -> str:
    """In lower case. None is "none", and an operator or a function is "user"."""
    return str(precond).lower() if isinstance(precond, str | None) else "user"


def as_preconditioning(
    precond: object, size: int, near_null: object = None, is_symmetric: bool = True,
    substitutes: bool = True, named: Named = SYMMETRIC,
) -> Preconditioning:  # fmt: skip
    """`precond` is a name, None, an operator, or a function of x that returns one. The two
    flags are those of `Recovering`."""
    vectors = as_near_null(near_null, size, precond)
    if precond is None:
        return Unpreconditioned()
    if isinstance(precond, str):
        if precond.lower() not in named:
            names = ", ".join(f'"{name}"' for name in named)
            raise ValueError(
                f"precond must be {names}, None, an operator, or a function of x that returns an "
                f"operator; got {precond!r}"
            )
        recovering = Recovering if precond.lower() == "auto" else RecoveringAtOnce
        return recovering(partial(named[precond.lower()], vectors), is_symmetric, substitutes)
    if callable(precond) and not is_operator(precond):
        return UserSupplied(lambda x: as_operator(precond(x.copy()), "precond(x)", (size, size)))
    operator = as_operator(precond, "precond", (size, size))
    return UserSupplied(lambda _: operator)


def as_near_null(value: object, size: int, precond: object) -> Matrix | None:
    """A column for each vector, scaled to a largest entry of 1."""
    if value is None:
        return None
    if name_of(precond) not in ("auto", "amg"):
        raise ValueError('near_null is for multigrid, so precond must be "auto" or "amg"')
    vectors = as_real(value, "near_null")
    if vectors.size == size:
        vectors = vectors.reshape(size, 1)
    if vectors.ndim < 2 or np.prod(vectors.shape[:-1]) != size or not vectors.size:
        raise ValueError(
            f"near_null must have a row for each of the {size} unknowns and a column for each "
            f"vector, got shape {vectors.shape}. Leave out the rows of unknowns that are fixed"
        )
    vectors = vectors.reshape(size, -1)
    largest = np.abs(vectors).max(axis=0)
    if not (np.isfinite(largest).all() and largest.all()):
        raise ValueError("each vector of near_null must be finite, and not zero")
    return np.asarray(vectors / largest)
