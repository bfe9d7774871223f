"""What every run on the driver is given: its limits, its checkpoint and its display."""

import math
import os
from pathlib import Path

from largeopt.api.intake.options import Options
from largeopt.core.display import Display
from largeopt.core.history import Printer
from largeopt.core.limits import Limits
from largeopt.core.problem import AnyMethod, Problem
from largeopt.core.saving.archive import method_in
from largeopt.core.saving.checkpoint import Checkpoint, Checkpointer, FileCheckpointer
from largeopt.linalg.arrays import Vector
from largeopt.linalg.spaces.ranks import Ranks
from largeopt.typing import CheckpointLike, Unchecked


def saved_method(checkpoint: CheckpointLike) -> str | None:
    path = checkpoint.path if isinstance(checkpoint, Checkpoint) else checkpoint
    return method_in(Path(path).expanduser()) if isinstance(path, str | os.PathLike) else None


def as_checkpoint(checkpoint: Unchecked) -> Checkpoint | None:
    if isinstance(checkpoint, str | os.PathLike):
        return Checkpoint(checkpoint)
    if checkpoint is None or isinstance(checkpoint, Checkpoint):
        return checkpoint
    raise TypeError(f"checkpoint must be a Checkpoint or a path, got {type(checkpoint).__name__}")


def as_checkpointer(
    checkpoint: Unchecked, solver: str, method: AnyMethod, problem: Problem, x0: Vector
) -> Checkpointer | None:
    if isinstance(checkpoint, Checkpointer):
        return checkpoint
    given = as_checkpoint(checkpoint)
    return FileCheckpointer(given, solver, method.name, problem, x0) if given else None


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


def as_display(problem: Problem, disp: bool, progress: bool, gtol: float | None) -> Display:
    """Only the first rank shows anything."""
    speaks = problem.space.ranks.rank == 0
    printer = Printer() if disp and speaks else None
    return Display(
        printer, bool(progress) and speaks, problem.limits, gtol, summary=disp and speaks
    )
