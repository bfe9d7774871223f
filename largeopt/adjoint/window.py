"""The cost of 4D-Var in its control variable: J(v) = ½‖v‖² + the misfits along the trajectory."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from largeopt.adjoint.bounds import AnalysisBounds
from largeopt.adjoint.control import Control
from largeopt.adjoint.model import Stepper, Trajectory, sweep_back
from largeopt.adjoint.observations import Misfit
from largeopt.core.point import Point
from largeopt.gaussian.roots import Root
from largeopt.linalg.arrays import Vector, inner
from largeopt.linalg.operators import OpaqueOperator, Operator
from largeopt.linalg.spaces.space import Space

# The gradients by a state of the terms at its time.
Forces = Callable[[int, Vector], list[Vector]]


class Background(NamedTuple):
    state: Vector
    parameters: Vector | None


class Run(NamedTuple):
    """The model's run for one v. Its steps are taken when they are first asked for."""

    v: Vector
    state: Vector
    excess: Vector | None  # what v would add to that state, but for the bounds
    parameters: Vector | None
    trajectory: Trajectory


class Window:
    """It is also the `Hessian` of its problem: Gauss and Newton's, I + G."""

    is_given = True

    def __init__(
        self,
        space: Space,
        stepper: Stepper,
        control: Control,
        background: Background,
        misfits: Sequence[Misfit],
        steps: int,
        slots: float,
        bounds: AnalysisBounds | None,
    ) -> None:
        self.space, self.stepper, self.control = space, stepper, control
        self.background, self.misfits, self.steps = background, misfits, steps
        self.slots, self.bounds, self.evaluations = slots, bounds, 0
        self._by_time: dict[int, list[Misfit]] = defaultdict(list)
        for misfit in misfits:
            self._by_time[misfit.time - stepper.first].append(misfit)
        self._last: Run | None = None

    def run(self, v: Vector) -> Run:
        if self._last is None or not self.space.all(self._last.v == v):
            self.forget()  # Free its states first.
            self._last = self._new_run(v.copy(), self.slots)
        return self._last

    def forget(self) -> None:
        self._last = None

    def _new_run(self, v: Vector, slots: float, is_prior: bool = False) -> Run:
        control, (state, p), excess = self.control, self.background, None
        state = state + control.state.times(v)
        if self.bounds is not None and is_prior:
            state = self.bounds.box.clipped(state)
        elif self.bounds is not None:
            state, excess = self.bounds.split(state)
        if control.parameters and p is not None:
            p = p + control.parameters.times(v)
        stepper = self.stepper if p is None else self.stepper.with_parameters(p)
        errors = (lambda t: self.model_error(t, v)) if control.errors else None
        return Run(v, state, excess, p, Trajectory(stepper, state, self.steps, slots, errors))

    def model_error(self, t: int, v: Vector) -> Vector | float:
        if t not in self.control.errors:
            return 0.0
        self.space.ranks.meet()  # A root may communicate, so a failure must be known before it.
        return self.control.errors[t].times(v)

    def states(self, v: Vector, last: int, is_prior: bool = False) -> Iterator[tuple[int, Vector]]:
        """From a run that stores nothing, and may go on past the window. One from the prior knows
        nothing of the multipliers."""
        trajectory = self._new_run(v, -1, is_prior).trajectory
        trajectory.steps = last
        return trajectory.forward()

    def residuals(self, v: Vector, is_prior: bool = False) -> list[Vector]:
        """For each misfit in turn."""
        states = self.states(v, self.steps, is_prior)
        found = {misfit: misfit.residual(x) for t, x in states for misfit in self._by_time[t]}
        return [found[misfit] for misfit in self.misfits]

    def cost_and_gradient(self, v: Vector) -> tuple[float, Vector]:
        run, costs = self.run(v), [inner(v, v) / 2]

        def forces(t: int, x: Vector) -> list[Vector]:
            terms = [misfit.cost_and_gradient(x) for misfit in self._by_time[t]]
            costs.extend(cost for cost, _ in terms)
            return [gradient for _, gradient in terms]

        with np.errstate(over="ignore"):
            by_state = self._swept_back(run, forces, gradient := v.copy())
            if self.bounds is not None and run.excess is not None:
                cost, by_state = self.bounds.extended(sum(costs[1:]), by_state, run.excess)
                costs.append(cost)
            total = self.space.total(sum(costs))
            self.control.state.add_gradient(by_state, gradient)
            return total, gradient

    def _swept_back(self, run: Run, forces: Forces, gradient: Vector) -> Vector:
        """Returns the gradient by the initial state, and adds the other parts to `gradient`."""
        control, by_parameters = self.control, list[Vector]()

        def forcing(t: int, x: Vector) -> Vector | None:
            # Every rank runs the adjoint from the end, whenever its own last observation is.
            found = forces(t, x) or ([np.zeros_like(x)] if t == self.steps else [])
            return sum(found[1:], found[0]) if found else None

        def collect(t: int, by_next_state: Vector, by_p: Vector) -> None:
            by_parameters[:] = [sum(by_parameters, by_p)]
            if t in control.errors:
                self.space.ranks.meet()
                control.errors[t].add_gradient(by_next_state, gradient)

        by_state = sweep_back(run.trajectory, forcing, collect)
        if control.parameters and by_parameters:
            control.parameters.add_gradient(by_parameters[0], gradient)
        return by_state

    def _tangents(self, run: Run, dv: Vector, dx: Vector) -> Iterator[tuple[int, Vector, Vector]]:
        """Each state, and its change along dv. That of the first is dx."""
        dp = self.control.parameters.times(dv) if self.control.parameters else None
        for t, x in run.trajectory.forward():
            yield t, x, dx
            if t < self.steps:
                dx = run.trajectory.stepper.tangent(t, x, dx, dp)
                dx += self.model_error(t, dv)

    def information(self, v: Vector, stiffness: Vector | None = None) -> Operator:
        """G, by a run of the tangent and one of the adjoint. `stiffness` holds the first state."""

        def product(dv: Vector) -> Vector:
            self.evaluations += 1
            run, first, seen = self.run(v), self.control.state.times(dv), {}
            for t, x, dx in self._tangents(run, dv, first):
                seen[t] = [m.weighted(x, m.jacobian(x).times(dx)) for m in self._by_time[t]]

            def forces(t: int, x: Vector) -> list[Vector]:
                pairs = zip(self._by_time[t], seen[t], strict=True)
                return [misfit.jacobian(x).transposed_times(y) for misfit, y in pairs]

            return self._pulled_back(run, forces, 0.0 if stiffness is None else stiffness * first)

        return OpaqueOperator((v.size, v.size), "the Hessian", product)

    def _pulled_back(self, run: Run, forces: Forces, on_first: Vector | float = 0.0) -> Vector:
        by_state = self._swept_back(run, forces, gradient := np.zeros(run.v.size))
        self.space.ranks.meet()
        self.control.state.add_gradient(by_state + on_first, gradient)
        return gradient

    def at(self, point: Point) -> Operator:
        stiffness = self.bounds.stiffness_at(self.run(point.x).state) if self.bounds else None
        information = self.information(point.x, stiffness)
        return OpaqueOperator(information.shape, "the Hessian", lambda p: p + information.times(p))

    def sensitivity(self, v: Vector, time: int) -> Root:
        """The derivative of that state by v."""

        def product(dv: Vector) -> Vector:
            tangents = self._tangents(self.run(v), dv, self.control.state.times(dv))
            return next(dx for t, _, dx in tangents if t == time)

        def transposed(weights: Vector) -> Vector:
            return self._pulled_back(self.run(v), lambda t, _: [weights] if t == time else [])

        return Root((self.background.state.size, v.size), product, transposed)
