"""Coordinate descent. An iteration is one sweep over all the blocks."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from largeopt.core.objective import Objective
from largeopt.core.outcome import Halt, Outcome
from largeopt.core.point import EvaluationFailed, Point, Revisited, Trial
from largeopt.core.problem import Problem, Stall
from largeopt.core.settings import require_part
from largeopt.core.stopping.progress import CREEPING
from largeopt.descent.descent import LineSearch, follow, steepest_descent
from largeopt.descent.gradient import ConjugateGradient, ConjugateMemory
from largeopt.descent.search.wolfe import StrongWolfe
from largeopt.linalg.arrays import Indices, Vector, as_vector
from largeopt.typing import Fields, Unchecked

Update = Callable[[Vector], Unchecked]

MOST_INNER_STEPS = 10
RISE = 1e-9  # of f, relative to it, that rounding in an exact update may explain


@dataclass
class SweepState:
    point: Point
    blocks: list[Indices]
    last_steps: Vector  # for each block, the length of its last step and the curvature along it

    saved = {"point": "point", "last_steps": "last_steps"}


@dataclass(frozen=True)
class BlockCoordinate:
    """A method that minimises over each block of x in turn, with the others held (Gauss–Seidel).

    Without `jac`, only the block's own entries are differenced.

    Parameters
    ----------
    blocks : sequence, optional
        Slices, masks or lists of indices that cover x. By default each entry is a block.
    updates : sequence, optional
        For each block, a function of the whole x that returns the block's best values within any
        bounds. A block with None gets a few steps of nonlinear CG.
    line_search : object, optional
        The search of those steps.

    Examples
    --------
    >>> import largeopt as lo
    >>> from largeopt.methods import BlockCoordinate
    >>> method = BlockCoordinate([[0], [1]])
    >>> lo.minimize(lambda x: x[0] ** 2 + 2 * (x[1] - x[0] - 1) ** 2, [3, 2], method=method).success
    True
    """

    blocks: Sequence[Any] | None = None
    updates: Sequence[Update | None] | None = None
    line_search: LineSearch = field(default_factory=lambda: StrongWolfe(c2=0.1))
    _inner: ClassVar[ConjugateGradient] = ConjugateGradient()

    def __post_init__(self) -> None:
        require_part("line_search", self.line_search, "search", "Armijo()")
        if self.updates is None:
            return
        if self.blocks is None or callable(self.updates) or len(self.updates) != len(self.blocks):
            raise ValueError("updates must have a function, or None, for each of the blocks")
        if not all(update is None or callable(update) for update in self.updates):
            raise TypeError("each of the updates must be a function or None")

    @property
    def name(self) -> str:
        return "cyclic-coordinate" if self.blocks is None else "block-coordinate"

    def start(self, problem: Problem, point: Point) -> SweepState:
        every = np.arange(point.x.size)
        blocks = list(every[:, None]) if self.blocks is None else _covering(self.blocks, every)
        return SweepState(point, blocks, np.zeros((len(blocks), 2)))

    def step(self, problem: Problem, state: SweepState) -> None:
        sweep, last_steps = _Sweep(problem, state.point), state.last_steps.copy()
        try:
            for k, block in enumerate(state.blocks):
                if self.updates and (update := self.updates[k]):
                    sweep.assign(block, update, f"the value of updates[{k}]")
                else:
                    self._relax(problem, sweep, block, last_steps[k])
            new = sweep.point_for(None)
        except Revisited:
            new = state.point
        except EvaluationFailed:
            message = "An update failed, or led to a point where the function fails."
            raise Halt(Outcome.evaluation_failed, message) from None
        if new is state.point:
            if self.updates and all(self.updates):
                _require_stationary(problem, new)
            raise Stall(-new.projected)
        state.point, state.last_steps = new, last_steps

    def _relax(self, problem: Problem, sweep: "_Sweep", block: Indices, last_step: Vector) -> None:
        point, memory = sweep.point_for(block), ConjugateMemory(*last_step.tolist())
        for _ in range(min(block.size, MOST_INNER_STEPS)):
            part = np.zeros_like(point.g)
            part[block] = point.projected[block]
            steepest = steepest_descent(problem, point._replace(projected=part), None)
            proposal = self._inner.conjugated(problem.space, memory, part, steepest)
            with _focused(problem.objective, block):
                new = follow(problem, point, proposal, self.line_search, diagnose=False)
            if new is None:
                last_step[:] = 0.0
                return
            self._inner.learn(problem, memory, point, new, proposal)
            point, last_step[:] = sweep.move_to(new), (memory.length, memory.curvature)

    def escape(self, problem: Problem, state: SweepState) -> bool:
        return False

    def report(self, problem: Problem, state: SweepState) -> Fields:
        return {"line_search": self.line_search.name}


def _require_stationary(problem: Problem, point: Point) -> None:
    """As a point is that exact updates leave alone."""
    lower = follow(problem, point, steepest_descent(problem, point, None), StrongWolfe())
    largest = problem.space.largest
    if lower and largest(lower.x - point.x) > CREEPING * largest(point.x):
        message = "No step of the updates moves x, though f can still fall. One is not exact."
        raise Halt(Outcome.stalled, message)


@contextmanager
def _focused(objective: Objective, block: Indices | None) -> Iterator[None]:
    """Meanwhile a differenced gradient has only these entries, and zeros for the rest."""
    objective.focus = block if objective.is_differenced else None
    try:
        yield
    finally:
        objective.focus = None


class _Sweep:
    """Puts off evaluations, so that exact updates in a row cost none."""

    def __init__(self, problem: Problem, point: Point) -> None:
        self.objective, self.point, self.x = problem.objective, point, point.x
        self.is_whole = True  # whether the point has its whole gradient

    def move_to(self, point: Point) -> Point:
        self.point, self.x, self.is_whole = point, point.x, not self.objective.is_differenced
        return point

    def assign(self, block: Indices, update: Update, name: str) -> None:
        x = self.x.copy()
        x[block] = as_vector(np.ravel(update(x.copy())), name, block.size)
        self.x = x if self.objective.box is None else self.objective.box.clipped(x)

    def point_for(self, block: Indices | None) -> Point:
        """With the gradient of at least this block, or of all."""
        objective, point = self.objective, self.point
        if self.x is point.x or np.array_equal(self.x, point.x):
            if self.is_whole:
                return point
            trial = Trial(point.x, point.f, None)
        else:
            trial = objective.value(self.x)
            if trial.f > point.f + max(objective.rounding(point.f), RISE * abs(point.f)):
                message = f"The updates raised f by {trial.f - point.f:.3g}, so one is not exact."
                raise Halt(Outcome.stalled, message)
        with _focused(objective, block):
            return self.move_to(objective.differentiate(trial))


def _covering(blocks: Sequence[Any], every: Indices) -> list[Indices]:
    try:
        indices = [np.ravel(every[b if isinstance(b, slice) else np.asarray(b)]) for b in blocks]
    except (IndexError, TypeError) as error:
        raise ValueError(
            f"each of the blocks must be a slice, a mask or indices: {error}"
        ) from None
    for left_out in np.setdiff1d(every, np.concatenate([every[:0], *indices]))[:1]:
        raise ValueError(f"x[{left_out}] is in none of the blocks")
    return indices
