"""The promises made about the user's function.

It gets its own copy of each point, and what it returns is copied. It is never called twice at one
point. NaN, infinity and `EvaluationFailed` all come out as `EvaluationFailed`.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

from largeopt.core.limits import Limits
from largeopt.core.point import EvaluationFailed, Revisited
from largeopt.linalg.arrays import Vector, as_real, as_vector
from largeopt.linalg.spaces.space import Space
from largeopt.linalg.stopwatch import Work, counts_as

X = TypeVar("X")
T = TypeVar("T")


class Calls:
    """Counts the calls, and checks what they return."""

    saved = {"values": "nfev", "gradients": "njev", "failures": "failures"}

    def __init__(self, space: Space, limits: Limits) -> None:
        self.space, self.limits = space, limits
        self.nfev = self.njev = self.failures = 0
        self.visited: dict[int, float] = {}  # f, by the fingerprint of x

    def first_visit(self, x: Vector) -> Vector:
        """The copy of x for the user."""
        copy, fingerprint = self.space.fingerprinted_copy(x)
        if fingerprint is None:
            raise EvaluationFailed("x is not finite")
        if fingerprint in self.visited:
            raise Revisited(self.visited[fingerprint])
        self.visited[fingerprint] = math.nan
        return copy

    def counted(self, fun: Callable[[X], T], x: X) -> T:
        if self.nfev:
            self.limits.check_evaluations(self.nfev)
        self.nfev += 1
        return self.uncounted(fun, x)

    @counts_as(Work.function)
    def uncounted(self, function: Callable[[X], T], x: X) -> T:
        try:
            return function(x)
        except EvaluationFailed:
            self.failures += 1
            raise

    @contextmanager
    def failing_as_one(self) -> Iterator[None]:
        """A failure on one rank is one on all. The block must end with a sum over the ranks."""
        failures = self.failures
        try:
            yield
        except EvaluationFailed as failure:
            self.failures = failures + 1
            self.space.ranks.announce(failure)
            raise

    def failure(self, reason: str) -> EvaluationFailed:
        self.failures += 1
        return EvaluationFailed(reason)

    def finite_value(self, answer: object) -> float:
        f = float(answer) if isinstance(answer, float) else as_scalar(answer)
        if not math.isfinite(f):
            raise self.failure(f"fun returned {f}")
        return f

    def finite_gradient(self, answer: object, name: str) -> Vector:
        gradient = self.space.finite_copy(as_vector(answer, name, self.space.size))
        if gradient is None:
            raise self.failure("the gradient is not finite")
        return gradient


def as_scalar(answer: object) -> float:
    if isinstance(answer, tuple) and len(answer) == 2:
        raise TypeError("fun returned a pair. If that is the value and the gradient, pass jac=True")
    value = as_real(answer, "the value of fun")
    if value.size != 1:
        raise ValueError(f"fun must return a scalar, got shape {value.shape}")
    return float(value.item())
