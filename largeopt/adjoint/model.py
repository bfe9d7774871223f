"""A time-stepping model, and the discrete adjoint of a cost along its trajectory."""

import math
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from largeopt.core.point import EvaluationFailed
from largeopt.derivatives.automatic.by_jax import compiled, library
from largeopt.linalg.arrays import Vector, as_vector
from largeopt.typing import UserFunction


@dataclass(frozen=True)
class Model:
    """`step(t, x)` gives state t + 1 from state t. `tangent(t, x, dx)` and `adjoint(t, x, a)`
    linearise that step at that same x. Given `step` alone, JAX derives the other two.

    Where parameters or controls p enter, they come last: `step(t, x, p)`, `tangent(t, x, dx, p)`
    and `adjoint(t, x, a, p)`, which then returns a pair: the parts for x and for p.
    """

    step: UserFunction
    tangent: UserFunction | None = None
    adjoint: UserFunction | None = None

    def __post_init__(self) -> None:
        for name, function in vars(self).items():
            if not (callable(function) or (function is None and name != "step")):
                raise TypeError(f"{name} must be a function, got {type(function).__name__}")
        if self.tangent is None and self.adjoint is None:
            for name, function in _by_jax(self.step).items():
                object.__setattr__(self, name, compiled(function, "step"))
        elif self.adjoint is None:
            raise TypeError("a Model with a tangent needs an adjoint too")


def _by_jax(step: UserFunction) -> dict[str, UserFunction]:
    jax = library()

    def tangent(t: int, x: Any, dx: Any, *p: Any) -> Any:
        return jax.jvp(lambda x: step(t, x, *p), (x,), (dx,))[1]

    def adjoint(t: int, x: Any, a: Any, *p: Any) -> Any:
        parts = jax.vjp(lambda *inputs: step(t, *inputs), x, *p)[1](a)
        return parts if p else parts[0]

    return {"step": step, "tangent": tangent, "adjoint": adjoint}


class Stepper:
    """Calls a model with copies, checks what it returns, and counts. `at(t)` gives its p."""

    saved = {"calls": "calls"}

    def __init__(self, model: Model, at: Callable[[int], Vector] | None = None) -> None:
        if not isinstance(model, Model):
            raise TypeError(f"model must be a Model, got {type(model).__name__}")
        self.model, self.at, self.calls = model, at, Counter[str]()
        self.check_time: Callable[[], None] = lambda: None

    def _call(self, name: str, t: int, *vectors: Vector) -> Any:
        if (function := getattr(self.model, name)) is None:
            raise TypeError(f"this needs the model's {name}")
        self.check_time()
        self.calls[name] += 1
        inputs = (*vectors, self.at(t)) if self.at else vectors
        return function(t, *(vector.copy() for vector in inputs))

    def step(self, t: int, x: Vector) -> Vector:
        state = as_vector(self._call("step", t, x), "the state from step", x.size).copy()
        if not np.isfinite(state).all():
            raise EvaluationFailed(f"the model's state {t + 1} is not finite")
        return state

    def tangent(self, t: int, x: Vector, dx: Vector) -> Vector:
        return as_vector(self._call("tangent", t, x, dx), "the value of tangent", x.size).copy()

    def adjoint(self, t: int, x: Vector, a: Vector) -> tuple[Vector, Vector]:
        """The parts for x and for p."""
        answer = self._call("adjoint", t, x, a)
        if self.at is None:
            return as_vector(answer, "the value of adjoint", x.size).copy(), x[:0]
        if not (isinstance(answer, tuple | list) and len(answer) == 2):
            raise TypeError("with parameters, adjoint must return a pair: the parts for x and p")
        by_x = as_vector(answer[0], "the part of adjoint for x", x.size).copy()
        return by_x, as_vector(answer[1], "the part of adjoint for p", self.at(t).size).copy()


class Trajectory:
    """States 0 to `steps`, of which at most `slots` are stored besides the one in use."""

    def __init__(self, stepper: Stepper, x0: Vector, steps: int, slots: float) -> None:
        self.stepper, self.steps, self.slots, self._stored = stepper, steps, slots, [x0]

    def forward(self) -> Iterator[tuple[int, Vector]]:
        stored, x = self._stored, self._stored[0]
        for t in range(self.steps + 1):
            x = stored[t] if t < len(stored) else self.stepper.step(t - 1, x)
            if t == len(stored) and self.slots >= self.steps:
                stored.append(x)
            yield t, x

    def backward(self) -> Iterator[tuple[int, Vector]]:
        """By binomial checkpointing, which takes the fewest steps possible (Griewank 1992)."""
        if self.slots >= self.steps:
            yield from reversed(list(self.forward()))
            return
        stack = [(0, self._stored[0])]
        for wanted in range(self.steps, -1, -1):
            t, x = stack[-1]
            while t < wanted:
                spare = int(self.slots) - len(stack)
                for _ in range(_stride(wanted - t + 1, spare + 1) if spare else wanted - t):
                    t, x = t + 1, self.stepper.step(t, x)
                if t < wanted:
                    stack.append((t, x))
            if stack[-1][0] == wanted:
                stack.pop()
            yield t, x


def _stride(count: int, slots: int) -> int:
    """How far to go before storing, to reverse `count` states. With s slots, and no step taken
    more than r times, C(s + r, s) states can be reversed."""
    repeats = 1
    while math.comb(slots + repeats, slots) < count:
        repeats += 1
    behind = math.comb(slots + repeats - 2, slots) if repeats > 1 else 1
    return max(behind, count - math.comb(slots - 1 + repeats, slots - 1))


def sweep_back(
    trajectory: Trajectory,
    forcing: Callable[[int, Vector], Vector | None],
    collect: Callable[[int, Vector], None] | None = None,
) -> Vector:
    """aₜ = Mₜᵀaₜ₊₁ + forcing(t, xₜ), down to a₀. `collect` gets each step's part for p."""
    a: Vector | None = None
    for t, x in trajectory.backward():
        if a is not None:
            a, by_p = trajectory.stepper.adjoint(t, x, a)
            if collect is not None:
                collect(t, by_p)
        if (push := forcing(t, x)) is not None:
            a = push.copy() if a is None else a + push
    return np.zeros_like(x) if a is None else a
