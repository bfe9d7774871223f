"""The intake for what `fourdvar` and `cycle` are told of the model, its priors and the data."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from largeopt.adjoint.bounds import AnalysisBounds
from largeopt.adjoint.control import Control
from largeopt.adjoint.model import Model, Stepper
from largeopt.adjoint.observations import Misfit, Observation, SharedErrors
from largeopt.adjoint.window import Background, Window
from largeopt.api.intake.bounds import as_box, from_pairs, from_sides
from largeopt.api.intake.fields import Field, is_field, layout_of
from largeopt.core.settings import as_whole
from largeopt.gaussian.grids import GridRoot
from largeopt.gaussian.roots import as_root, rough_variances
from largeopt.linalg.arrays import Vector, finite_vector, require_untransposed
from largeopt.linalg.operators import Operator, is_operator
from largeopt.linalg.spaces.box import Box
from largeopt.linalg.spaces.ranks import Ranks
from largeopt.linalg.spaces.space import Space
from largeopt.lsq.losses import Loss
from largeopt.typing import Unchecked

STATE_BYTES = 2e9  # for the trajectory, unless `max_states` says otherwise

_STILL = Model(lambda t, x: x, lambda t, x, dx: dx, lambda t, x, a: a)


def as_slots(max_states: int | None, x: Vector) -> float:
    if max_states is None:
        return max(STATE_BYTES // (x.nbytes or 1), 10)
    return as_whole(max_states, "max_states")


class Assimilation:
    """The arguments, checked. It makes a `Window` of any of the observations."""

    def __init__(
        self,
        ranks: Ranks,
        model: Model | None,
        background: Unchecked,
        sqrt_b: Unchecked,
        observations: Unchecked,
        model_error: Unchecked,
        parameters: Unchecked,
        sqrt_p: Unchecked,
        bounds: Unchecked,
        loss: Loss | None,
        max_states: int | None,
    ) -> None:
        self.ranks, self.layout = ranks, layout_of(background, "background")
        state = finite_vector(self.layout.flat(background), "background")
        self.size = state.size
        self.root = self._root(sqrt_b, "sqrt_b")
        self.misfits = self._misfits(observations, loss)
        if model is None and (parameters is not None or any(m.time for m in self.misfits)):
            raise TypeError("a model is needed for parameters, and for observations after time 0")
        self.model = _STILL if model is None else model
        self.slots = ranks.merged(as_slots(max_states, state), min)

        if (parameters is None) != (sqrt_p is None):
            raise TypeError("parameters and sqrt_p, the root of their covariance, go together")
        self.background, self.parameter_root = Background(state, None), None
        if parameters is not None:
            if ranks.is_shared:
                raise ValueError("parameters cannot be distributed. Leave them out, or comm")
            self.background = Background(state, p := finite_vector(parameters, "parameters"))
            self.parameter_root = as_root(sqrt_p, "sqrt_p", p.size)

        self._model_error, self._common_error = model_error, None
        if model_error is not None and not _varies_by_step(model_error):
            self._common_error = self._root(model_error, "model_error")
        self.box = None if ranks.merged(bounds is None, min) else self._box(bounds)

    def window(
        self, misfits: Sequence[Misfit], background: Background | None = None, first: int = 0
    ) -> Window:
        """From the time `first` to the last of these."""
        background = background or self.background
        steps = self.ranks.merged(max((m.time for m in misfits), default=first), max) - first
        errors = [self._error_root(t) for t in range(first, first + steps)]
        control = Control(self.root, self.parameter_root, errors)
        stepper = Stepper(self.model, first=first, shape=self.layout.shape)
        bounds = self._bounds(self.box, background.state) if self.box else None
        space = Space(control.size, self.ranks)
        return Window(space, stepper, control, background, misfits, steps, self.slots, bounds)

    def _root(self, given: Unchecked, name: str) -> Operator:
        """An array of the state's shape holds standard deviations."""
        if isinstance(given, GridRoot):
            require_untransposed(given.sides, self.layout.shape, f"the grid of {name}")
        return as_root(
            given if hasattr(given, "matvec") else self.layout.flat(given), name, self.size
        )

    def _error_root(self, t: int) -> Operator | None:
        given = self._model_error
        if given is None or self._common_error is not None:
            return self._common_error
        if not callable(given) and t >= len(given):
            raise ValueError(f"model_error has {len(given)} roots, and none for step {t}")
        own = given(t) if callable(given) else given[t]
        return None if own is None else self._root(own, f"model_error for step {t}")

    def _misfits(self, observations: Unchecked, loss: Loss | None) -> list[Misfit]:
        given = [observations] if isinstance(observations, Observation) else list(observations)
        shape, shared, misfits = self.layout.shape or (1,), SharedErrors(), []
        for k, seen in enumerate(given):
            name = f"observations[{k}]"
            if not isinstance(seen, Observation):
                raise TypeError(f"{name} must be an Observation, got {type(seen).__name__}")
            misfits.append(Misfit(self._plain(seen, name), name, shape, loss, shared))
        return misfits

    def _plain(self, seen: Observation, name: str) -> Observation:
        """Values that are a field say by their coordinates where they were seen."""
        if not is_field(seen.values):
            return seen
        own, operator = Field(seen.values, name), seen.operator
        if operator is None and isinstance(self.layout, Field):
            operator = self.layout.places(seen.values, name)
        is_each = is_field(seen.variance) and set(seen.variance.dims) <= set(seen.values.dims)
        variance = own.flat(seen.variance) if is_each else seen.variance
        return replace(seen, values=own.flat(seen.values), operator=operator, variance=variance)

    def _box(self, bounds: Unchecked) -> Box | None:
        """`Bounds`, or the lower and the upper bounds, or a pair of them for each entry."""
        sides = (bounds.lb, bounds.ub) if hasattr(bounds, "lb") else bounds
        sides = (None, None) if sides is None else sides
        if not hasattr(sides, "__len__"):
            raise ValueError("bounds must be a Bounds, or the pair (lower bounds, upper bounds)")
        if len(sides) != 2 or (self.size == 2 and _are_pairs(bounds)):
            lower, upper = from_pairs(sides, self.size)
        else:
            flat = [self.layout.flat(side) for side in sides]
            lower, upper = from_sides(self.layout.sides(flat), self.size)
        return as_box(Space(self.size, self.ranks), lower, upper)

    def _bounds(self, box: Box, background: Vector) -> AnalysisBounds:
        is_fixed = self._variances == 0
        for k in np.flatnonzero(is_fixed & ~box.allows(background))[:1]:
            raise ValueError(f"background[{k}] is outside the bounds, and sqrt_b cannot move it")
        return AnalysisBounds(box, np.where(is_fixed, 1.0, self._variances))

    @cached_property
    def _variances(self) -> Vector:
        return rough_variances(self.root, Space(self.root.shape[1], self.ranks))


def _are_pairs(bounds: Unchecked) -> bool:
    """With two entries either reading fits. A list of tuples is then as for `minimize`."""
    return isinstance(bounds, list) and all(isinstance(pair, tuple) for pair in bounds)


def _varies_by_step(model_error: Unchecked) -> bool:
    """A list of numbers, or a list of such lists, is one root."""
    if not isinstance(model_error, list | tuple):
        return not is_operator(model_error)
    return any(
        each is None or len(getattr(each, "shape", ())) or is_field(each) for each in model_error
    )
