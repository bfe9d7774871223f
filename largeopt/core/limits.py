"""Limits on the work of a solve."""

import math
import time
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from largeopt.core.outcome import Halt, Outcome

_GO_ON = "x is the best point so far. To go further, raise"


@dataclass(frozen=True)
class Limits:
    """The clock starts when the limits are made."""

    maxiter: float = math.inf
    maxfun: float = math.inf
    time_limit: float = math.inf
    maxfun_name: str = "maxfun"
    started: float = field(default_factory=time.perf_counter)
    clock: Callable[[], float] = time.perf_counter

    def elapsed(self) -> float:
        return self.clock() - self.started

    def for_inner_solve(self, maxiter: int) -> "Limits":
        """It shares the deadline. Its caller ends with `pass_on_halt`."""
        return Limits(maxiter, time_limit=self.time_limit, started=self.started, clock=self.clock)

    def check_time(self, ahead: float = 0.0) -> None:
        """`ahead` is the time of the next piece of work, if that cannot be interrupted."""
        if (now := self.elapsed()) + ahead >= self.time_limit:
            verb = "was reached" if now >= self.time_limit else "is too short for the next step"
            message = f"The time limit of {self.time_limit:g} s {verb}. {_GO_ON} time_limit."
            raise Halt(Outcome.time_limit, message)

    def check_iterations(self, done: int) -> None:
        if done >= self.maxiter:
            message = f"The limit of {self.maxiter:.0f} iterations was reached. {_GO_ON} maxiter."
            raise Halt(Outcome.iteration_limit, message)
        self.check_time()

    def check_evaluations(self, done: int) -> None:
        if done >= self.maxfun:
            message = f"The limit of {self.maxfun:.0f} evaluations was reached. {_GO_ON}"
            raise Halt(Outcome.evaluation_limit, f"{message} {self.maxfun_name}.")
        self.check_time()


def interruption(by: str = "Ctrl-C") -> Halt:
    return Halt(Outcome.interrupted, f"Stopped by {by}. x is the best point so far.")


def pass_on_halt(inner: Mapping[str, Any]) -> None:
    """The deadline or an interruption, met in an inner solve, ends the outer one too."""
    if inner["outcome"] in (Outcome.time_limit, Outcome.interrupted):
        raise Halt(inner["outcome"], inner["message"])


def notify(observers: Iterable[Callable[..., object]], *news: object) -> None:
    try:
        for observer in observers:
            observer(*news)
    except StopIteration:
        raise interruption("the callback") from None
