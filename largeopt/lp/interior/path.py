"""One run along the central path, from presolve until the iterates stop improving."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from largeopt.core.limits import Limits
from largeopt.linalg.arrays import Vector
from largeopt.linalg.factor import Breakdown
from largeopt.linalg.factor.interface import Fill
from largeopt.linalg.factor.waiting import interruptibly
from largeopt.linalg.kkt.refined import KktSystem
from largeopt.lp.interior.method import InteriorPoint, Progress
from largeopt.lp.interior.polish import polished
from largeopt.lp.interior.standard import StandardForm
from largeopt.lp.interior.start import Point, Scales
from largeopt.lp.model import Model, Solution
from largeopt.lp.presolve import NoOptimum, Reduction, presolve

MOST_ITERATIONS = 400
PATIENCE = 12  # iterations in which no error falls by GAIN, or a third as many that diverge
GAIN = 0.7
LARGE = 50_000  # nonzeros. The analysis of fewer is soon over.
SURELY = 1e-10  # seconds for a unit of `Fill`, on a machine ten times faster than was measured

Foresight = Callable[[Fill], None]  # It is told the size of the factor before that is made.


class Attempt(NamedTuple):
    presolve: bool = True
    regularisation: float = 1e-10
    # How far inside to start. A start far smaller than the solution's duals creeps.
    boldness: float = 1.0
    # How many times larger than the data suggest x and y may be. The start is put out that far.
    reach: Scales = Scales(1.0, 1.0)


class Iterate(NamedTuple):
    progress: Progress
    reduction: Reduction
    reduced: Callable[[], Solution]
    step: float = 0.0
    factorization: str = "none"
    polished: Callable[[], Solution | None] = lambda: None  # of the latest iterate

    def solution(self) -> Solution:
        """On the model that was given. It costs a postsolve."""
        return self.reduction.restore(self.reduced())

    def x(self) -> Vector:
        return self.solution().x


def follow_path(
    model: Model, attempt: Attempt, limits: Limits, foresee: Foresight = lambda _: None
) -> Iterator[Iterate]:
    """Yields the start and each iterate, or nothing if presolve sees that there is no optimum."""
    try:
        reduction = presolve(model) if attempt.presolve else Reduction(model)
    except NoOptimum:
        return
    reduced = reduction.reduced()
    if reduced.c.size == 0:
        nothing = Solution(np.zeros(0), np.zeros(reduced.A.shape[0]), np.zeros(0))
        yield Iterate(Progress(reduced.offset, 0, 0, 0), reduction, lambda: nothing)
        return
    form = StandardForm(reduced)

    def unscaled(point: Point) -> Solution:
        return form.unscaled(point.x, point.y, point.z)

    def polish() -> Solution | None:
        return (point := polished(method)) and reduction.restore(unscaled(point))

    try:
        is_large = form.A.nnz + (0 if form.Q is None else form.Q.nnz) > LARGE
        kkt = interruptibly(partial(KktSystem, form.A, form.Q), is_large)
        foresee(kkt.factorization.fill)
        limits.check_time(ahead=SURELY * kkt.factorization.fill.factor_time)
        method, stall_test = InteriorPoint(form, kkt, *attempt[1:]), _StallTest()
        for _ in range(MOST_ITERATIONS):
            solution, name = partial(unscaled, method.point), method.kkt.description
            yield Iterate(method.progress, reduction, solution, method.last_step, name, polish)
            if stall_test.has_stalled(method.progress):
                return
            method.step()
    except Breakdown:
        return


class _StallTest:
    def __init__(self) -> None:
        self.least, self.idle = [math.inf] * 3, 0

    def has_stalled(self, now: Progress) -> bool:
        """An error counts only while it is not far below the largest."""
        self.idle += 3 if now.diverging else 1
        for k, error in enumerate((now.primal, now.dual, now.absolute_gap)):
            if error < GAIN * self.least[k] and now[k + 1] > 1e-4 * min(now.error, 1.0):
                self.least[k], self.idle = error, 0
        return self.idle >= PATIENCE or not math.isfinite(now.error)
