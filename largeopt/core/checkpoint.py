"""When a run is saved, and whether a saved one belongs to the present call."""

import logging
import math
import os
import re
import warnings
from dataclasses import dataclass
from datetime import timedelta
from numbers import Integral
from pathlib import Path
from typing import Any, Protocol, runtime_checkable

from largeopt.core.objective import EvaluationFailed, Point
from largeopt.core.outcome import Halt, Outcome
from largeopt.core.problem import Problem
from largeopt.core.snapshot import Run, Snapshot, Tree, captured, restored
from largeopt.core.stores import FileStore, SharedStore, refusal
from largeopt.linalg.arrays import ShapeError, Vector, checksum

log = logging.getLogger("largeopt")

_UNITS = {"s": 1, "min": 60, "h": 3600}
# These endings say nothing about the function.
_PAUSES = (
    Outcome.iteration_limit,
    Outcome.evaluation_limit,
    Outcome.time_limit,
    Outcome.interrupted,
)


@dataclass(frozen=True)
class Checkpoint:
    """Saves a run to `path`. The same call, run again, carries on from there.

    `every` is a whole number of iterations, or a time: a `timedelta`, or text such as "30s",
    "10min" or "2h". The run is also saved at its start and whenever it ends.
    """

    path: str | os.PathLike[str]
    every: int | str | timedelta = "1min"

    def __post_init__(self) -> None:
        if not isinstance(self.path, str | os.PathLike):
            raise TypeError(f"path must be the name of a file, got {type(self.path).__name__}")
        _intervals(self.every)


def _intervals(every: Any) -> tuple[float, float]:
    """In iterations, and in seconds."""
    if isinstance(every, timedelta) and every >= timedelta(0):
        return math.inf, every.total_seconds()
    if isinstance(every, str) and (time := re.fullmatch(r"\s*(\d*\.?\d+)\s*(s|min|h)\s*", every)):
        return math.inf, float(time[1]) * _UNITS[time[2]]
    if isinstance(every, Integral) and not isinstance(every, bool) and int(every) > 0:
        return int(every), math.inf
    raise ValueError(
        "every must be a whole number of iterations from 1, a timedelta, or a time such as "
        f'"30s", "10min" or "2h"; got {every!r}'
    )


@runtime_checkable
class Keeper(Protocol):
    """What the driver tells of a run, so that another can carry it on."""

    def load(self) -> Tree | None: ...

    def mark(self, run: Run) -> None:
        """The run is between two steps."""

    def close(self, run: Run, ending: BaseException) -> None: ...

    def refusal(self) -> Exception:
        """For when what was loaded does not suit the call."""


class FileKeeper:
    """It evaluates nothing again, unless there is a sign that the function has changed."""

    def __init__(
        self, checkpoint: Checkpoint, solver: str, method: str, problem: Problem, x0: Vector
    ) -> None:
        space, box = problem.space, problem.objective.box
        identity = {
            "solver": solver,
            "ranks": space.ranks.count * space.ranks.is_shared,
            "unknowns": space.dimension,
            "method": method,
            "slice": space.size,
            "bounds": box and checksum(box.lower, box.upper),
        }
        self.path, self.ranks = Path(checkpoint.path).expanduser().absolute(), space.ranks
        self.store = FileStore(self.path, identity)
        if self.ranks.is_shared:
            self.store = SharedStore(self.path, identity, self.ranks)
        self.intervals, self.start = _intervals(checkpoint.every), checksum(x0)
        self.latest: Snapshot | None = None
        self.marks, self.saved_mark, self.saved_nit, self.saved_at = 0, 0, -math.inf, -math.inf
        self.is_resumed = self.has_other_start = False
        self.inherited: Point | None = None  # the saved iterate, until the function bears it out
        self.noise = 0.0  # in its f. A changed function would soon be taken for a noisier one.

    def load(self) -> Tree | None:
        if (tree := self.store.load()) is not None:
            self.is_resumed = True
            self.has_other_start = self.ranks.merged(tree["start"] != self.start, max)
            self.start = tree["start"]
        return tree

    def mark(self, run: Run) -> None:
        self.marks += 1
        nit, now = run.rule.last.nit, self.ranks.clock()
        if self.is_resumed and self.marks == 1:
            self.inherited, self.saved_mark, self.saved_nit, self.saved_at = (
                run.state.point,
                1,
                nit,
                now,
            )
            self.noise = run.problem.objective.rounding(run.state.point.f)
            log.info("Carrying on from %s, at iteration %d.", self.path, nit)
            if self.has_other_start:
                self._confirm(run)
                log.warning("x0 is ignored: the run in %s had another start.", self.path)
        elif self.inherited is not None and run.state.point.x is not self.inherited.x:
            if not _is_plausible(run.problem, self.inherited, run.state.point, self.noise):
                self._confirm(run)
            self.inherited = None
        self.latest = Snapshot(run)
        iterations, seconds = self.intervals
        if nit - self.saved_nit >= iterations or now - self.saved_at >= seconds:
            self._save()
            self.saved_nit, self.saved_at = nit, self.ranks.clock()

    def close(self, run: Run, ending: BaseException) -> None:
        if self.inherited is not None:
            is_verdict = isinstance(ending, Halt) and ending.outcome not in _PAUSES
            if is_verdict or isinstance(ending, ShapeError):
                self._confirm(run)
        # Ctrl-C may have caught the ranks on either side of a mark.
        elif self.marks > self.saved_mark and len(set(self.ranks.gathered(self.marks))) == 1:
            self._save()

    def refusal(self) -> Exception:
        return refusal(
            self.path,
            "is from a problem of another size, or from a call with another maxcor, jac, loss or "
            "constraints",
        )

    def _save(self) -> None:
        assert self.latest is not None
        try:
            self.store.save({"start": self.start} | self.latest.tree())
        except OSError as error:
            message = f"The checkpoint {self.path} could not be written ({error})."
            warnings.warn(f"{message} The last good one is kept.", RuntimeWarning, stacklevel=2)
        else:
            self.saved_mark = self.marks
            log.debug("Saved %s.", self.path)

    def _confirm(self, run: Run) -> None:
        point, self.inherited, self.saved_mark = self.inherited, None, self.marks
        if point is not None and not _is_reproduced(run, point, self.noise):
            raise refusal(
                self.path,
                "is from another problem, or one of another size: the function no longer gives "
                "what it gave at the saved point",
            )


def _is_plausible(problem: Problem, old: Point, new: Point, noise: float) -> bool:
    """Whether f has changed by about what the slopes at the two ends say, and kept its scale."""
    step = new.x - old.x
    first, last = (problem.space.dot(point.g, step) for point in (old, new))
    allowed = abs(last - first) / 3 + noise
    return abs(new.f - old.f - (first + last) / 2) <= allowed and abs(new.f) >= 1e-3 * abs(old.f)


def _is_reproduced(run: Run, point: Point, noise: float) -> bool:
    """An evaluation that leaves no trace in the run."""
    objective, first, points = run.problem.objective, run.rule.history[0], list[Point]()
    counts, visited = captured(objective, points), dict(objective.visited)
    objective.visited.clear()
    try:
        return objective.reproduces(
            point, noise + 1e-14 * abs(first.fun), run.rule.first_gradient_norm
        )
    except EvaluationFailed:
        return False
    finally:
        restored(objective, counts, points)
        objective.visited.clear()
        objective.visited.update(visited)
