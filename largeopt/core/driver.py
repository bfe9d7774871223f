"""The one loop behind every method: stopping, limits, callbacks, history and Ctrl-C."""

import math
from collections.abc import Callable, Sequence
from typing import Any, Generic, NoReturn

import numpy as np

from largeopt.core.history import Record, as_table
from largeopt.core.limits import interruption, notify
from largeopt.core.outcome import Halt, Outcome
from largeopt.core.point import EvaluationFailed, Point
from largeopt.core.probes import check_kink, check_pole, check_slope, spot_check
from largeopt.core.problem import AnyMethod, Method, Problem, S, Stall
from largeopt.core.result import Result
from largeopt.core.saving.checkpoint import Checkpointer
from largeopt.core.saving.resume import resumed
from largeopt.core.stopping.conditions import Conditions
from largeopt.core.stopping.progress import FROZEN, Progress
from largeopt.core.stopping.rule import StopRule
from largeopt.linalg.arrays import Vector

# Sees the start and every iterate. It may raise StopIteration.
Observer = Callable[[Record, Point], None]


def run(
    method: AnyMethod,
    problem: Problem,
    x0: Vector,
    conditions: Callable[[Progress], Conditions],
    observers: Sequence[Observer] = (),
    checkpointer: Checkpointer | None = None,
) -> Result:
    def begin(point: Point) -> _Driver[Any]:
        return _Driver(method, StopRule(problem, point, conditions), observers, checkpointer)

    f0, box, tree = math.nan, problem.objective.box, checkpointer and checkpointer.load()
    problem.objective.scales.start_at(x0)
    try:
        if checkpointer and tree:
            x0, f0 = tree["points"][0]["x"], tree["points"][0]["f"]
            driver = resumed(checkpointer, tree, problem, begin)
            driver.is_unseen = False
        else:
            trial = problem.objective.value(x0)
            f0 = trial.f
            driver = begin(problem.objective.differentiate(trial))
            del trial
    except EvaluationFailed as failure:
        if box is not None and box.back_off(x0, np.full_like(x0, np.nan)):
            return run(method, problem, box.clipped(x0), conditions, observers, checkpointer)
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
    result = _result(method, problem, halt, Point(x0, f0, unknown, 0, unknown), [])
    return Result(result, optimality=math.nan, error=unknown)


class _Driver(Generic[S]):
    saved = {
        "state": "state",
        "rule": "rule",
        "problem": "problem",
        "failures_before": "failures_before",
        "rounding_before": "rounding_before",
        "is_sharp": "is_sharp",
    }

    def __init__(
        self,
        method: Method[S],
        rule: StopRule,
        observers: Sequence[Observer],
        checkpointer: Checkpointer | None,
    ) -> None:
        self.method, self.problem, self.observers = method, rule.problem, observers
        self.rule, self.checkpointer, self.is_unseen = rule, checkpointer, True
        self.progress, self.conditions = rule.progress, rule.conditions
        self.state = method.start(self.problem, start := self.progress.point)
        self.is_sharp = False  # Whether forward differences, if any, have been left behind.
        # What the objective knew before the last step that was taken.
        self.failures_before, self.rounding_before = 0, self.problem.objective.rounding(start.f)

    def run(self) -> Result:
        try:
            return self._finish(self._until_halt())  # A success may take a few more evaluations.
        except KeyboardInterrupt as stop:
            return self._finish(interruption(str(stop) or "Ctrl-C"))

    def _until_halt(self) -> Halt:
        try:
            with self.problem.space.ranks.together():
                self._iterate()
        except Halt as halt:
            return halt
        finally:
            if self.checkpointer is not None:
                self.checkpointer.close()

    def _iterate(self) -> NoReturn:
        rule, conditions = self.rule, self.conditions
        while True:
            # Nothing that can end the run comes between a step and its mark.
            if self.checkpointer is not None:
                self.checkpointer.mark(self)
            if self.is_unseen:
                self._notify()
            if not (self.is_sharp or rule.verdict) and conditions.needs_sharper_gradient():
                self._sharpen()
            if reason := rule.verdict or conditions.met(stuck=False):
                self._conclude(reason)
                continue
            conditions.check_divergence(stuck=False)
            if rule.is_due() and (self._sharpen() or self._examine(stuck=False)):
                continue
            self.problem.limits.check_iterations(self.progress.last.nit)
            if conditions.is_idle():
                self._recover(self.state.point.projected)
            else:
                self._step()

    def _step(self) -> None:
        objective = self.problem.objective
        before = objective.calls.failures, objective.rounding(self.state.point.f)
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
        notify(self.observers, self.progress.last, self.state.point)

    def _sharpen(self) -> bool:
        sharper, self.is_sharp = self.problem.objective.sharpen(self.state.point), True
        if sharper is not None:
            self.state.point = sharper
            self.rule.revise(sharper)
        return sharper is not None

    def _examine(self, stuck: bool) -> bool:
        """Estimates the error. Returns whether that gave a verdict or a better point."""
        old, estimate = self.state.point, self.rule.estimate(self.state, stuck)
        if estimate is None:
            return False
        limits, nit = self.problem.limits, self.progress.last.nit
        if estimate.reason and nit >= limits.maxiter:  # A run that carries on takes the last step.
            self.rule.accept(estimate)
            self._conclude(estimate.reason)
        is_odd = not estimate.is_conclusive or (nit and self.progress.last.step <= FROZEN)
        if is_odd and not (stuck or estimate.reason):  # A wrong gradient is the usual cause.
            check_slope(self.problem, old, old.projected)
        if estimate.point is not old:
            limits.check_iterations(nit)
            self.state.point = estimate.point
            if stuck and not estimate.reason:
                self.state = self.method.start(self.problem, estimate.point)
            self._record()
            if estimate.reason and self.conditions.wants_polish() and nit + 1 < limits.maxiter:
                estimate = estimate._replace(reason=None, is_contracting=True)
        self.rule.accept(estimate)
        return bool(estimate.reason) or self.state.point is not old

    def _conclude(self, reason: str) -> None:
        """Ends the run as converged, unless a closer look finds more to do."""
        if not self.rule.verdict and self._sharpen():
            return
        nit = self.progress.last.nit
        check_pole(self.problem, self.state.point)
        if self.rule.verdict:  # The tests that the user asked for hold at a kink too.
            check_kink(self.problem, self.state.point, self.progress.first_gradient_norm)
        spot_check(self.problem, self.state.point, self.progress.first_gradient_norm)
        if not self.method.escape(self.problem, self.state):
            raise Halt(Outcome.converged, reason)
        self.problem.limits.check_iterations(nit)
        self._record()

    def _recover(self, direction: Vector) -> None:
        """No progress is being made. Ends the run with the cause, unless that can be mended."""
        objective, point, conditions = self.problem.objective, self.state.point, self.conditions
        if self._sharpen():
            return
        blocked = objective.calls.failures > self.failures_before
        if reason := conditions.met(stuck=True):
            self._conclude(reason)
            return
        if self._examine(stuck=True):
            return
        conditions.check_divergence(stuck=True)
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
        if (doubt := conditions.gradient_error()) > self.progress.last.optimality / 10:
            raise Halt(
                Outcome.stalled,
                f"The gradient is zero as far as differences of f can tell, but rounding leaves "
                f"them uncertain by {doubt:.1e}, too much to confirm the tolerance. Pass an exact "
                "gradient as jac, or a larger gtol.",
            )
        raise Halt(
            Outcome.stalled,
            conditions.why_stalled()
            + (" An exact gradient, as jac, would help." if objective.is_differenced else ""),
        )

    def _finish(self, halt: Halt) -> Result:
        point = self.state.point
        if halt.outcome != Outcome.converged:
            point = halt.point or self.conditions.best_point(point)
        result = _result(self.method, self.problem, halt, point, self.progress.records())
        result.update(optimality=self.rule.optimality_of(point), error=self.rule.error_of(point))
        result.update(self.method.report(self.problem, self.state))
        if result.success:
            self.conditions.complete(result)
        return result


def _result(
    method: AnyMethod,
    problem: Problem,
    halt: Halt,
    point: Point,
    history: list[Record],
) -> Result:
    return Result(
        **halt.fields(),
        **problem.objective.report(point),
        method=method.name,
        nit=max(len(history) - 1, 0),
        nfev=problem.objective.calls.nfev,
        njev=problem.objective.calls.njev,
        nhev=problem.nhev,
        ncg=problem.ncg,
        time=problem.time,
        history=as_table(history),
        is_differenced=problem.objective.is_differenced,
    )
