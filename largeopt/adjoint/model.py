"""A time-stepping model, and the discrete adjoint of a cost along its trajectory."""

import inspect
import math
from collections import Counter
from collections.abc import Callable, Iterator
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from largeopt.core.point import EvaluationFailed
from largeopt.core.settings import as_whole
from largeopt.derivatives.automatic.by_jax import compiled, library
from largeopt.linalg.arrays import Vector, as_real, as_vector, finite_vector
from largeopt.typing import UserFunction

DIFFERENCE = 1e-4  # of a parameter's size
NEAR_ZERO = 1e-6  # of its change


@dataclass(frozen=True)
class Model:
    """A model that steps a state through time, with its derivatives.

    Where parameters or controls p enter, each function takes p last. The adjoint then returns a
    pair, its parts for x and for p. A tangent with a further argument named `dp` adds the change
    that this causes. Without one, that change costs two more steps, for a difference.

    Parameters
    ----------
    step : callable
        `step(t, x)` gives state t + 1 from state t. If you give it alone, write it with
        `jax.numpy`, and JAX derives the other two. It then traces t too, so a table that t indexes
        must be wrapped in `jax.numpy.asarray`.
    tangent : callable, optional
        `tangent(t, x, dx)` is the product of that step's Jacobian at x with dx. Only "gauss-newton"
        and a posterior need it.
    adjoint : callable, optional
        `adjoint(t, x, a)` is the product of the transposed Jacobian with a.

    Examples
    --------
    >>> import largeopt as lo
    >>> square = lo.Model(lambda t, x: x**2, lambda t, x, dx: 2 * x * dx, lambda t, x, a: 2 * x * a)
    >>> bool(lo.check_derivatives(square, [0.9, 1.1], steps=3))
    True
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
                object.__setattr__(self, name, function)
        elif self.adjoint is None:
            raise TypeError("a Model with a tangent needs an adjoint too")

    def run(
        self, x0: ArrayLike, steps: int, *, start: int = 0, parameters: ArrayLike | None = None
    ) -> Vector:
        """Runs the model forward, as for a forecast.

        Parameters
        ----------
        x0 : array_like
            The first state, of any shape.
        steps : int
            How many steps to take.
        start : int, optional
            The time of the first state.
        parameters : array_like, optional
            The model's p, if it takes one.

        Returns
        -------
        ndarray
            The `steps` + 1 states, along a new first axis.

        Examples
        --------
        >>> import largeopt as lo
        >>> halve = lo.Model(lambda t, x: x / 2, adjoint=lambda t, x, a: a / 2)
        >>> print(halve.run([8.0], 3).ravel())
        [8. 4. 2. 1.]
        """
        state, steps = as_real(x0, "x0"), as_whole(steps, "steps", 0)
        stepper = Stepper(self, first=as_whole(start, "start", 0), shape=state.shape)
        if parameters is not None:
            stepper = stepper.with_parameters(finite_vector(parameters, "parameters"))
        states = np.empty((steps + 1, state.size))
        for t, x in Trajectory(stepper, finite_vector(state.ravel(), "x0"), steps, 0).forward():
            states[t] = x
        return states.reshape(steps + 1, *state.shape)


def _by_jax(step: UserFunction) -> dict[str, UserFunction]:
    jax = library()

    def along_x(t: int, x: Any, dx: Any, *p: Any) -> Any:
        return jax.jvp(lambda x: step(t, x, *p), (x,), (dx,))[1]

    def along_both(t: int, x: Any, dx: Any, p: Any, dp: Any) -> Any:
        return jax.jvp(lambda x, p: step(t, x, p), (x, p), (dx, dp))[1]

    def adjoint(t: int, x: Any, a: Any, *p: Any) -> Any:
        after, pull_back = jax.vjp(lambda *inputs: step(t, *inputs), x, *p)
        parts = pull_back(a.reshape(after.shape))
        return parts if p else parts[0]

    by_x, by_both = compiled(along_x, "step"), compiled(along_both, "step")

    def tangent(t: int, x: Any, dx: Any, *p: Any, dp: Any = None) -> Any:
        return by_x(t, x, dx, *p) if dp is None else by_both(t, x, dx, *p, dp)

    return {
        "step": compiled(step, "step"),
        "tangent": tangent,
        "adjoint": compiled(adjoint, "step"),
    }


class Stepper:
    """Calls a model with copies, checks what it returns, and counts. `at(t)` gives its p.

    The model sees states of the `shape`, and times that count from `first`.
    """

    saved = {"calls": "calls"}

    def __init__(
        self,
        model: Model,
        at: Callable[[int], Vector] | None = None,
        first: int = 0,
        shape: tuple[int, ...] = (),
    ) -> None:
        if not isinstance(model, Model):
            raise TypeError(f"model must be a Model, got {type(model).__name__}")
        self.model, self.at, self.first, self.shape = model, at, first, shape or (-1,)
        self.calls = Counter[str]()
        self._original: Stepper | None = None  # of a copy
        self.check_time: Callable[[], None] = lambda: None

    def with_parameters(self, p: Vector) -> "Stepper":
        """It shares the counts and the clock."""
        other = copy(self)
        other.at, other._original = lambda _: p, self._original or self
        return other

    @cached_property
    def takes_dp(self) -> bool:
        try:
            return "dp" in inspect.signature(self.model.tangent or self.step).parameters
        except ValueError:  # Some compiled functions have no signature.
            return False

    def _call(self, name: str, t: int, *states: Vector, **keywords: Vector) -> Any:
        if (function := getattr(self.model, name)) is None:
            raise TypeError(f"this needs the model's {name}")
        original = self._original or self
        original.check_time()
        original.calls[name] += 1
        inputs = [state.reshape(self.shape).copy() for state in states]
        inputs += [self.at(t).copy()] if self.at else []
        return function(self.first + t, *inputs, **keywords)

    def _state(self, answer: object, name: str, size: int) -> Vector:
        array = as_real(answer, name)
        if array.ndim > 1 and len(self.shape) > 1 and array.shape != self.shape:
            raise ValueError(f"{name} must have shape {self.shape}, got shape {array.shape}")
        return as_vector(array.ravel() if array.shape == self.shape else array, name, size).copy()

    def step(self, t: int, x: Vector) -> Vector:
        state = self._state(self._call("step", t, x), "the state from step", x.size)
        if not np.isfinite(state).all():
            raise EvaluationFailed(f"the model's state {self.first + t + 1} is not finite")
        return state

    def tangent(self, t: int, x: Vector, dx: Vector, dp: Vector | None = None) -> Vector:
        keywords = {}
        if self.at and self.takes_dp:
            keywords["dp"], dp = np.zeros_like(self.at(t)) if dp is None else dp.copy(), None
        change = self._state(
            self._call("tangent", t, x, dx, **keywords), "the value of tangent", x.size
        )
        return change if dp is None or not dp.any() else change + self._along_p(t, x, dp)

    def _along_p(self, t: int, x: Vector, dp: Vector) -> Vector:
        """By a central difference. A parameter that is near zero takes its size from the others."""
        assert self.at
        p = self.at(t)
        sizes = np.where(np.abs(p) > NEAR_ZERO * np.abs(dp), np.abs(p), np.abs(p).max() or 1.0)
        h = DIFFERENCE / np.abs(dp / np.where(dp != 0, sizes, 1.0)).max()
        ahead, behind = (self.with_parameters(p + s * dp).step(t, x) for s in (h, -h))
        return np.asarray((ahead - behind) / (2 * h))

    def adjoint(self, t: int, x: Vector, a: Vector) -> tuple[Vector, Vector]:
        """The parts for x and for p."""
        answer = self._call("adjoint", t, x, a)
        if self.at is None:
            return self._state(answer, "the value of adjoint", x.size), np.empty(0)
        if not (isinstance(answer, tuple | list) and len(answer) == 2):
            raise TypeError("with parameters, adjoint must return a pair: the parts for x and p")
        by_x = self._state(answer[0], "the part of adjoint for x", x.size)
        return by_x, as_vector(answer[1], "the part of adjoint for p", self.at(t).size).copy()


class Trajectory:
    """States 0 to `steps`, of which at most `slots` are stored besides the one in use.

    `errors(t)` is added to what step t gives.
    """

    def __init__(
        self,
        stepper: Stepper,
        x0: Vector,
        steps: int,
        slots: float,
        errors: Callable[[int], Vector | float] | None = None,
    ) -> None:
        self.stepper, self.steps, self.slots, self._stored = stepper, steps, slots, [x0]
        self.errors = errors

    def _after(self, t: int, x: Vector) -> Vector:
        state = self.stepper.step(t, x)
        if self.errors:
            state += self.errors(t)
        return state

    def forward(self) -> Iterator[tuple[int, Vector]]:
        stored, x = self._stored, self._stored[0]
        for t in range(self.steps + 1):
            x = stored[t] if t < len(stored) else self._after(t - 1, x)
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
                    t, x = t + 1, self._after(t, x)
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
    collect: Callable[[int, Vector, Vector], None] | None = None,
) -> Vector:
    """aₜ = Mₜᵀaₜ₊₁ + forcing(t, xₜ), down to a₀. `collect` gets t, aₜ₊₁ and the part for p."""
    a: Vector | None = None
    for t, x in trajectory.backward():
        if a is not None:
            by_x, by_p = trajectory.stepper.adjoint(t, x, a)
            if collect is not None:
                collect(t, a, by_p)
            a = by_x
        if (push := forcing(t, x)) is not None:
            a = push.copy() if a is None else a + push
    return np.zeros_like(x) if a is None else a
