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

from largeopt.core.problem import Problem
from largeopt.core.saving.snapshot import Run, Snapshot, Tree
from largeopt.core.saving.stores import FileStore, SharedStore, refusal
from largeopt.linalg.arrays import Vector, checksum
from largeopt.linalg.spaces.space import Space

log = logging.getLogger("largeopt")

_UNITS = {"s": 1, "min": 60, "h": 3600}


@dataclass(frozen=True)
class Checkpoint:
    """Where and how often a run is saved. The same call, run again, carries on from there.

    The run is also saved at its start and however it ends.

    Parameters
    ----------
    path : path
        The file. Give each run one of its own.
    every : int, str or timedelta, optional
        A whole number of iterations, or a time such as "30s", "10min" or "2h".

    Examples
    --------
    >>> import largeopt as lo
    >>> saved = lo.Checkpoint("valley.ckpt", every="10min")
    >>> lo.minimize(lo.rosen, [-1.2, 1], checkpoint=saved, options={"maxiter": 5}).success
    False
    >>> lo.minimize(lo.rosen, [-1.2, 1], checkpoint=saved).success
    True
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
class Checkpointer(Protocol):
    """What the driver tells of a run, so that another can carry it on."""

    is_trusted: bool  # Whether the function is sure to be the one of the saved run.

    def load(self) -> Tree | None: ...

    def mark(self, run: Run) -> None:
        """The run is between two steps."""

    def close(self) -> None:
        """The run has ended, perhaps in the middle of a step."""

    def refusal(self, reason: str) -> Exception: ...


class CheckpointFile:
    """Where a run is saved, and when that is next due."""

    def __init__(
        self, checkpoint: Checkpoint, solver: str, method: str, space: Space, bounds: int | None
    ) -> None:
        identity = {
            "solver": solver,
            "ranks": space.ranks.count * space.ranks.is_shared,
            "unknowns": space.dimension,
            "method": method,
            "slice": space.size,
            "bounds": bounds,
        }
        self.path, self.ranks = Path(checkpoint.path).expanduser().absolute(), space.ranks
        self.store = FileStore(self.path, identity)
        if self.ranks.is_shared:
            self.store = SharedStore(self.path, identity, self.ranks)
        self.intervals = _intervals(checkpoint.every)
        self.saved_nit, self.due_nit, self.due_time = -1, 0.0, 0.0

    def carry_on_from(self, nit: int) -> None:
        self.saved_nit = nit
        self._put_off(nit)
        log.info("Carrying on from %s, at iteration %d.", self.path, nit)

    def is_due(self, nit: int) -> bool:
        return nit >= self.due_nit or self.ranks.clock() >= self.due_time

    def is_behind(self, nit: int) -> bool:
        """At the end of a run. Ctrl-C may have caught the ranks on either side of a step."""
        return len(set(self.ranks.gathered(nit))) == 1 and nit > self.saved_nit

    def save(self, nit: int, tree: Tree) -> None:
        try:
            self.store.save(tree)
        except OSError as error:
            message = f"The checkpoint {self.path} could not be written ({error})."
            warnings.warn(f"{message} The last good one is kept.", RuntimeWarning, stacklevel=2)
        else:
            self.saved_nit = nit
            log.debug("Saved %s.", self.path)
        self._put_off(nit)

    def refusal(self, reason: str) -> Exception:
        return refusal(self.path, reason)

    def _put_off(self, nit: int) -> None:
        self.due_nit = nit + self.intervals[0]
        self.due_time = self.ranks.clock() + self.intervals[1]


class FileCheckpointer(CheckpointFile):
    is_trusted = False

    def __init__(
        self, checkpoint: Checkpoint, solver: str, method: str, problem: Problem, x0: Vector
    ) -> None:
        box = problem.objective.box
        bounds = None if box is None else checksum(box.lower, box.upper)
        super().__init__(checkpoint, solver, method, problem.space, bounds)
        self.start, self.limits = checksum(x0), problem.limits
        self.latest: Snapshot | None = None
        self.first_nit: int | None = None  # at which this call took over

    def load(self) -> Tree | None:
        if (tree := self.store.load()) is None:
            return None
        self.first_nit = len(tree["history"]) - 1
        self.carry_on_from(self.first_nit)
        if tree["start"] != self.start:
            log.warning("x0 is ignored: the run in %s had another start.", self.path)
        self.start = tree["start"]
        return tree

    def mark(self, run: Run) -> None:
        self.latest = Snapshot(run)
        if self.is_due(self.latest.nit):
            self._save(self.latest)

    def close(self) -> None:
        nit = -1 if self.latest is None else self.latest.nit
        if self.is_behind(nit) and self.latest:
            self._save(self.latest)
        elif nit == self.first_nit and self.limits.elapsed() >= self.limits.time_limit:
            log.warning("time_limit is too short for a step, so %s has not advanced.", self.path)

    def _save(self, snapshot: Snapshot) -> None:
        self.save(snapshot.nit, {"start": self.start} | snapshot.tree())
