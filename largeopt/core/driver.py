"""The one loop behind every method: stopping, limits, callbacks, history and Ctrl-C."""

import math
from collections.abc import Callable, Sequence
from typing import Any, Generic, NoReturn

import numpy as np

from largeopt.core.history import Record, as_table
from largeopt.core.limits import interruption, notify
from largeopt.core.objective import EvaluationFailed, Point
from largeopt.core.outcome import Halt, Outcome
from largeopt.core.probes import check_pole, check_slope, spot_check
from largeopt.core.problem import Method, Problem, S, Stall
from largeopt.core.result import Result
from largeopt.core.saving.checkpoint import Keeper
from largeopt.core.saving.resume import resumed
from largeopt.core.stopping import StopRule
from largeopt.linalg.arrays import Vector

# Sees the start and every iterate. It may raise StopIteration.
Observer = Callable[[Record, Point], None]


def run(
    method: Method[Any],
    problem: Problem,
    x0: Vector,
    rule: Callable[[Problem, Point], StopRule],
    observers: Sequence[Observer] = (),
    keeper: Keeper | None = None,
) -> Result:
    def begin(point: Point) -> _Driver[Any]:
        return _Driver(method, problem, rule(problem, point), observers, keeper, point)

    f0, box, tree = math.nan, problem.objective.box, keeper and keeper.load()
    try:
        if keeper and tree:
            x0, f0 = tree["points"][0]["x"], tree["points"][0]["f"]
            driver = resumed(keeper, tree, problem, begin)
            driver.is_unseen = False
        else:
            trial = problem.objective.value(x0)
            f0 = trial.f
            driver = begin(problem.objective.differentiate(trial))
            del trial
    except EvaluationFailed as failure:
        if box is not None and box.back_off(x0, np.full_like(x0, np.nan)):
            return run(method, problem, box.clipped(x0), rule, observers, keeper)
        reason = str(failure) or "it raised EvaluationFailed"
        message = f"The function failed at x0: {reason}. Start where it is defined."
        halt = Halt(Outcome.evaluation_failed, message)
    except Halt as limit:
        halt = limit
    except KeyboardInterrupt as stop:
        problem.space.ranks.announce(stop)
        halt = interruption(str(stop) or "Ctrl-C")
    else:
        del x0, tree  # They would hold vectors for the whole run.
        return driver.run()
    unknown = np.full_like(x0, np.nan)
    return _result(method, problem, halt, Point(x0, f0, unknown, 0, unknown), math.nan, [])


class _Driver(Generic[S]):
    saved = "state", "rule", "problem", "failures_before", "rounding_before"

    def __init__(
        self,
        method: Method[S],
        problem: Problem,
        rule: StopRule,
        observers: Sequence[Observer],
        keeper: Keeper | None,
        start: Point,
    ) -> None:
        self.method, self.problem, self.observers = method, problem, observers
        self.rule, self.keeper, self.is_unseen = rule, keeper, True
        self.state = method.start(problem, start)
        # What the objective knew before the last step that was taken.
        self.failures_before, self.rounding_before = 0, problem.objective.rounding(start.f)

    def run(self) -> Result:
        try:
            try:
                with self.problem.space.ranks.together():
                    self._iterate()
            finally:
                if self.keeper is not None:
                    self.keeper.close()
        except Halt as halt:
            return self._finish(halt)
        except KeyboardInterrupt as stop:
            return self._finish(interruption(str(stop) or "Ctrl-C"))

    def _iterate(self) -> NoReturn:
        rule = self.rule
        while True:
            # Nothing that can end the run comes between a step and its mark.
            if self.keeper is not None:
                self.keeper.mark(self)
            if self.is_unseen:
                self._notify()
            if rule.outgrows_differences():
                self._sharpen()
            if reason := rule.convergence():
                self._conclude(reason)
                continue
            rule.check_runaway()
            self.problem.limits.check_iterations(rule.last.nit)
            if rule.is_idle():
                self._recover(self.state.point.projected)
            else:
                self._step()

    def _step(self) -> None:
        objective = self.problem.objective
        before = objective.failures, objective.rounding(self.state.point.f)
        try:
            self.method.step(self.problem, self.state)
        except Stall as stall:
            direction = stall.direction
        else:
            self.failures_before, self.rounding_before = before
            self._record()
            return
        self._recover(direction)

    def _record(self) -> None:
        self.rule.observe(self.state.point)
        self.is_unseen = True

    def _notify(self) -> None:
        self.is_unseen = False
        notify(self.observers, self.rule.last, self.state.point)

    def _sharpen(self) -> bool:
        sharper = self.problem.objective.sharpen(self.state.point)
        if sharper is not None:
            self.state.point = sharper
            self.rule.revise(sharper)
        return sharper is not None

    def _conclude(self, reason: str) -> None:
        """Ends the run as converged, unless a closer look finds more to do."""
        if self._sharpen():
            return
        nit = self.rule.last.nit
        check_pole(self.problem, self.state.point)
        spot_check(self.problem, self.state.point, self.rule.first_gradient_norm)
        if not self.method.escape(self.problem, self.state):
            raise Halt(Outcome.converged, reason)
        self.problem.limits.check_iterations(nit)
        self._record()

    def _recover(self, direction: Vector) -> None:
        """No progress is being made. Ends the run with the cause, unless that can be mended."""
        objective, point, rule = self.problem.objective, self.state.point, self.rule
        if self._sharpen():
            return
        blocked = objective.failures > self.failures_before
        rule.check_runaway(stuck=True)
        if reason := rule.convergence(stuck=True):
            self._conclude(reason)
            return
        check_slope(self.problem, point, direction)
        objective.check_jacobian(point)
        if blocked:
            raise Halt(
                Outcome.evaluation_failed,
                "The function fails at the points that would lower it. If x is at the edge of its "
                "domain, change variables so that it has none.",
            )
        if objective.rounding(point.f) > 2 * self.rounding_before:
            self.rounding_before = objective.rounding(point.f)
            return  # f is noisier than was thought, so the slopes may lead on where values cannot.
        if (doubt := objective.gradient_error(point)) > rule.last.optimality / 10:
            raise Halt(
                Outcome.stalled,
                f"The gradient is zero as far as differences of f can tell, but rounding leaves "
                f"them uncertain by {doubt:.1e}, too much to confirm the tolerance. Pass an exact "
                "gradient as jac, or a larger gtol.",
            )
        raise Halt(
            Outcome.stalled,
            rule.why_stalled()
            + (" An exact gradient, as jac, would help." if objective.is_differenced else ""),
        )

    def _finish(self, halt: Halt) -> Result:
        point = self.state.point
        if halt.outcome != Outcome.converged:
            point = halt.point or self.rule.best_point(point)
        optimality = self.rule.optimality_of(point)
        result = _result(self.method, self.problem, halt, point, optimality, self.rule.records())
        result.update(self.method.report(self.problem, self.state))
        if result.success:
            result.update(self.rule.report())
        return result


def _result(
    method: Method[Any],
    problem: Problem,
    halt: Halt,
    point: Point,
    optimality: float,
    history: list[Record],
) -> Result:
    return Result(
        **halt.fields(),
        **problem.objective.report(point),
        optimality=optimality,
        method=method.name,
        nit=max(len(history) - 1, 0),
        nfev=problem.objective.nfev,
        njev=problem.objective.njev,
        nhev=problem.nhev,
        ncg=problem.ncg,
        time=problem.time,
        history=as_table(history),
    )
