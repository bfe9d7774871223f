"""The intake for `precond` and `near_null`."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from largeopt.constrained.constraints import Constraints
from largeopt.constrained.kkt.blocks import BlockDiagonal
from largeopt.linalg.arrays import Matrix, Vector, as_real
from largeopt.linalg.operators import Operator, as_operator, is_operator
from largeopt.linalg.precond.automatic import Automatic
from largeopt.linalg.precond.kept import KeptFactor, KeptMultigrid
from largeopt.linalg.precond.kinds import (
    Jacobi,
    Named,
    Preconditioning,
    Unpreconditioned,
    UserSupplied,
)
from largeopt.linalg.precond.on_ranks import named_on_ranks
from largeopt.linalg.precond.recovering import Recovering, RecoveringAtOnce
from largeopt.linalg.spaces.ranks import ALONE, Ranks
from largeopt.typing import Unchecked

SYMMETRIC: Named = {
    "auto": lambda vectors: Automatic(KeptMultigrid(vectors)),
    "jacobi": lambda _: Jacobi(),
    "amg": KeptMultigrid,
    "cholesky": lambda _: KeptFactor(),
}


class Precond(NamedTuple):
    """`precond` and `near_null`. The name is in lower case: "none" for None, and "user" for an
    operator or a function of x that returns one."""

    name: str
    given: Unchecked
    near_null: Matrix | None
    size: int
    is_shared: bool

    @classmethod
    def of(
        cls, precond: object, size: int, near_null: object = None, ranks: Ranks = ALONE
    ) -> "Precond":
        name = str(precond).lower() if isinstance(precond, str | None) else "user"
        if near_null is not None and name not in ("auto", "amg"):
            raise ValueError('near_null is for multigrid, so precond must be "auto" or "amg"')
        return cls(name, precond, _as_near_null(near_null, size, ranks), size, ranks.is_shared)

    @property
    def needs_entries(self) -> bool:
        return self.name not in ("auto", "none", "user")

    def built(
        self, is_symmetric: bool = True, substitutes: bool = True, named: Named = SYMMETRIC
    ) -> Preconditioning:
        """The two flags are those of `Recovering`."""
        given, shape = self.given, (self.size, self.size)
        if given is None:
            return Unpreconditioned()
        if isinstance(given, str):
            named = named_on_ranks(named is SYMMETRIC) if self.is_shared else named
            if self.name not in named:
                names = ", ".join(f'"{name}"' for name in named)
                raise ValueError(
                    f"precond must be {names}, None, an operator, or a function of x that returns "
                    f"an operator; got {given!r}"
                )
            if self.is_shared:
                return named[self.name](self.near_null)
            recovering = Recovering if self.name == "auto" else RecoveringAtOnce
            return recovering(partial(named[self.name], self.near_null), is_symmetric, substitutes)
        if not is_operator(given):
            return UserSupplied(lambda x: as_operator(given(x.copy()), "precond(x)", shape))
        operator = as_operator(given, "precond", shape)
        return UserSupplied(lambda _: operator)

    def built_for_kkt(self, constraints: Constraints) -> Callable[[Vector], Operator] | None:
        """One operator on x and y, a pair of them, or a function of x that returns either."""
        if self.given is None or self.name in ("auto", "amg"):
            return None
        if isinstance(self.given, str):
            raise ValueError(
                f'with constraints, precond is "auto", "amg" or an operator; got {self.given!r}'
            )

        def at(x: Vector) -> Operator:
            given = self.given if is_operator(self.given) else self.given(x.copy())
            n, m = x.size, constraints.lower.size
            if not isinstance(given, tuple):
                return as_operator(given, "precond", (n + m, n + m))
            top, bottom = given
            return BlockDiagonal(
                as_operator(top, "precond[0]", (n, n)), as_operator(bottom, "precond[1]", (m, m))
            )

        return at


def _as_near_null(value: object, size: int, ranks: Ranks) -> Matrix | None:
    """A column for each vector, scaled to a largest entry of 1."""
    if value is None:
        return None
    vectors = as_real(value, "near_null")
    if vectors.size == size and (size or vectors.ndim < 2):
        vectors = vectors.reshape(size, 1)
    if vectors.ndim < 2 or np.prod(vectors.shape[:-1]) != size or not vectors.shape[-1]:
        raise ValueError(
            f"near_null must have a row for each of the {size} unknowns and a column for each "
            f"vector, got shape {vectors.shape}. Leave out the rows of unknowns that are fixed"
        )
    vectors = vectors.reshape(size, vectors.shape[-1])
    largest = ranks.merged(np.abs(vectors).max(axis=0, initial=0.0), np.maximum)
    if not (np.isfinite(largest).all() and largest.all()):
        raise ValueError("each vector of near_null must be finite, and not zero")
    return np.asarray(vectors / largest)
