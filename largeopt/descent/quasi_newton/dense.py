"""Dense quasi-Newton updates. Each changes a matrix in place so that it maps one vector to another.

With H y = s an update keeps an inverse Hessian, and with B s = y a Hessian. So one formula is BFGS
for the first and DFP for the second, and the other is the reverse.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
from scipy.linalg.blas import dger

from largeopt.core.point import Point
from largeopt.core.problem import Problem
from largeopt.descent.descent import Direction, Proposal
from largeopt.linalg.arrays import Matrix, Vector
from largeopt.linalg.direct.definite import densified, require_small
from largeopt.linalg.operators import Operator, as_operator
from largeopt.typing import Fields

Update = Callable[[Matrix, Vector, Vector], None]

SKEW = 1e-8  # SR1 skips an update whose denominator is this small, as a cosine.
FAR_TOO_SMALL = 1e4  # An inverse Hessian that is, along y, is scaled up before its update.
# Up to this size, waking SciPy's BLAS between calls of NumPy's costs more than it saves.
FEW_FOR_NUMPY = 500


def by_projection(matrix: Matrix, u: Vector, v: Vector) -> None:
    """A ← (I − vuᵀ/u·v) A (I − uvᵀ/u·v) + vvᵀ/u·v, if u·v > 0."""
    if 0 < (uv := u @ v) < math.inf:
        image = matrix @ u
        half = (1 + u @ image / uv) / 2 * v - image
        _add_outer(matrix, half, v / uv)
        _add_outer(matrix, v / uv, half)


def by_exchange(matrix: Matrix, u: Vector, v: Vector) -> None:
    """A ← A − AuuᵀA/u·Au + vvᵀ/u·v, if u·v > 0."""
    image = matrix @ u
    if 0 < (uv := u @ v) < math.inf and (square := u @ image) > 0:
        _add_outer(matrix, image, image / -square)
        _add_outer(matrix, v, v / uv)


def by_rank_one(matrix: Matrix, u: Vector, v: Vector) -> None:
    """A ← A + wwᵀ/w·u, with w = v − Au."""
    miss = v - matrix @ u
    if abs(miss @ u) > SKEW * np.linalg.norm(miss) * np.linalg.norm(u):
        _add_outer(matrix, miss, miss / (miss @ u))


def _add_outer(matrix: Matrix, a: Vector, b: Vector) -> None:
    if a.size <= FEW_FOR_NUMPY:
        matrix += np.outer(a, b)
    else:
        dger(1.0, b, a, a=matrix.T, overwrite_a=True)


def secant_pair(old: Point, new: Point) -> tuple[Vector, Vector]:
    """s and y. As in L-BFGS, y leaves out the entries that their bounds kept still."""
    s, y = new.x - old.x, new.g - old.g
    return s, y if new.projected is new.g else y * (s != 0)


@dataclass
class InverseMemory:
    H: Matrix | None = None
    iteration: int = 0

    saved = {"iteration": "iteration", "inverse_hessian": "H"}


@dataclass(frozen=True)
class Bfgs(Direction[InverseMemory]):
    """The direction −Hg, where a dense H learns the inverse Hessian by the BFGS update.

    The update is that of Broyden, Fletcher, Goldfarb and Shanno.

    Parameters
    ----------
    hess_inv0 : matrix, optional
        The first H. By default a step of steepest descent comes first, and H then starts as the
        preconditioner P times s·y / y·Py.

    Examples
    --------
    >>> import largeopt as lo
    >>> from largeopt.methods import Bfgs, Descent
    >>> method = Descent(Bfgs())
    >>> lo.minimize(lo.rosen, [-1.2, 1], jac=lo.rosen_der, method=method).success
    True
    """

    hess_inv0: Any = field(default=None, repr=False)
    name = "bfgs"
    update: ClassVar[Update] = staticmethod(by_projection)

    def start(self, problem: Problem, point: Point) -> InverseMemory:
        n = point.x.size
        require_small(n, f'"{self.name}" keeps', 'method="lbfgs"')
        if self.hess_inv0 is None:
            return InverseMemory()
        given = np.array(densified(as_operator(self.hess_inv0, "hess_inv0", (n, n))), order="C")
        if not (np.isfinite(given).all() and np.linalg.eigvalsh(given)[0] > 0):
            raise ValueError("hess_inv0 must be positive definite")
        return InverseMemory(given)

    def first_matrix(
        self, problem: Problem, memory: InverseMemory, point: Point
    ) -> Operator | None:
        return problem.first_matrix.at(point, memory.iteration)

    def propose(self, problem: Problem, memory: InverseMemory, point: Point) -> Proposal | None:
        if memory.H is None:
            return None
        with np.errstate(all="ignore"):  # A slope that is not finite leads to a restart.
            direction = -(memory.H @ point.projected)
        return Proposal(direction, problem.space.dot(point.g, direction))

    def learn(
        self,
        problem: Problem,
        memory: InverseMemory,
        old: Point,
        new: Point,
        taken: Proposal | None,
    ) -> None:
        (s, y), first = secant_pair(old, new), problem.first_matrix.latest
        memory.H, memory.iteration = memory.H if taken else None, memory.iteration + 1
        with np.errstate(all="ignore"):
            if not 0 < s @ y < math.inf:
                memory.H = memory.H if problem.objective.box else None  # Its steps would creep.
                return
            is_new = memory.H is None
            if memory.H is None:
                memory.H = (
                    np.eye(s.size) if first is None else np.array(densified(first), order="C")
                )
            if (scale := s @ y / (y @ memory.H @ y)) > FAR_TOO_SMALL or is_new:
                memory.H *= scale
            type(self).update(memory.H, y, s)

    def report(self, problem: Problem, memory: InverseMemory) -> Fields:
        inverse = np.eye(problem.space.size) if memory.H is None else (memory.H + memory.H.T) / 2
        return {"hess_inv": inverse, "precond": problem.first_matrix.name}


@dataclass(frozen=True)
class Dfp(Bfgs):
    """As `Bfgs`, with the update of Davidon, Fletcher and Powell. It needs accurate searches.

    Parameters
    ----------
    hess_inv0 : matrix, optional
        The first H. By default a step of steepest descent comes first, and H then starts as the
        preconditioner P times s·y / y·Py.

    Examples
    --------
    >>> import largeopt as lo
    >>> from largeopt.methods import Descent, Dfp
    >>> method = Descent(Dfp())
    >>> lo.minimize(lo.rosen, [-1.2, 1], jac=lo.rosen_der, method=method).success
    True
    """

    name = "dfp"
    c2 = 0.1
    update: ClassVar[Update] = staticmethod(by_exchange)
