"""What every run on the driver is given: its limits, its checkpoint and its display."""

import math
import os
from typing import Any

from largeopt.api.intake.options import Options
from largeopt.core.history import Printer
from largeopt.core.limits import Limits
from largeopt.core.problem import Method, Problem
from largeopt.core.saving.checkpoint import Checkpoint, FileKeeper, Keeper
from largeopt.core.watch import Watch
from largeopt.linalg.arrays import Vector
from largeopt.linalg.ranks import Ranks


def as_keeper(
    checkpoint: Any, solver: str, method: Method[Any], problem: Problem, x0: Vector
) -> Keeper | None:
    if isinstance(checkpoint, str | os.PathLike):
        checkpoint = Checkpoint(checkpoint)
    if isinstance(checkpoint, Checkpoint):
        return FileKeeper(checkpoint, solver, method.name, problem, x0)
    if checkpoint is None or isinstance(checkpoint, Keeper):
        return checkpoint
    raise TypeError(f"checkpoint must be a Checkpoint or a path, got {type(checkpoint).__name__}")


def as_limits(
    options: Options, ranks: Ranks, maxiter: float, maxfun: float, maxfun_name: str = "maxfun"
) -> Limits:
    return Limits(
        options.number("maxiter", maxiter),
        maxfun,
        options.number("time_limit", math.inf),
        maxfun_name,
        ranks.clock(),
        ranks.clock,
    )


def as_watch(problem: Problem, disp: bool, progress: bool, gtol: float | None) -> Watch:
    """Only the first rank shows anything."""
    speaks = problem.space.ranks.rank == 0
    printer = Printer() if disp and speaks else None
    return Watch(printer, bool(progress) and speaks, problem.limits, gtol, summary=disp and speaks)
