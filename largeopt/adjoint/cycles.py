"""Window after window: which observations each has, what is kept of it, and the saved form."""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from largeopt.adjoint.diagnostics import Diagnostics, Sums
from largeopt.adjoint.observations import Misfit
from largeopt.adjoint.window import Background, Window
from largeopt.core.history import as_table
from largeopt.core.outcome import Halt, Outcome
from largeopt.core.point import EvaluationFailed
from largeopt.core.result import Result
from largeopt.core.saving.checkpoint import Checkpoint, CheckpointFile
from largeopt.core.saving.snapshot import Tree
from largeopt.gaussian.posterior import Layout
from largeopt.linalg.arrays import Vector, checksum
from largeopt.linalg.spaces.space import Space
from largeopt.typing import Fields

TRIAL_SIZE, ALIKE = 0.1, 1e-6  # in standard deviations, and relative


class Schedule:
    def __init__(self, misfits: Sequence[Misfit], length: int, shift: int) -> None:
        self.given, self.length, self.shift = misfits, length, shift
        self._places: dict[int, list[int]] = defaultdict(list)
        for k, misfit in enumerate(misfits):
            self._places[max(math.ceil((misfit.time - length) / shift), 0)].append(k)
        self.count = max(self._places, default=0) + 1

    def start(self, number: int) -> int:
        return number * self.shift

    def end(self, number: int) -> int:
        return number * self.shift + self.length

    def misfits(self, number: int) -> list[Misfit]:
        return [self.given[k] for k in self._places[number]]

    def is_open(self, number: int) -> bool:
        """Whether later observations could still fall in this window."""
        is_last = number == self.count - 1
        return is_last and all(each.time < self.end(number) for each in self.misfits(number))

    def places(self, count: int) -> list[int]:
        """Of the observations that the first windows use, in the order of their use."""
        return [k for number in range(count) for k in self._places[number]]


class WindowRecord(NamedTuple):
    start: int
    fun: float
    optimality: float
    nit: int
    nfev: int
    ncg: int
    status: int  # 0 if it converged


class Estimate(NamedTuple):
    analysis: Vector
    forecast: Vector
    parameters: Vector


class Cycles:
    """The windows so far, and the `background` of the next."""

    def __init__(self, background: Background, keep: int | None) -> None:
        self.background, self.keep = background, keep
        self.records: list[WindowRecord] = []
        self.estimates: list[Estimate] = []
        self.diagnostics: list[Diagnostics] = []
        self.trouble: tuple[str, str] | None = None  # of the first window that did not converge

    @property
    def count(self) -> int:
        return len(self.records)

    def add(self, window: Window, result: Result, schedule: Schedule) -> None:
        times = 0, schedule.shift, schedule.length
        states = {t: x for t, x in window.states(result.control, times[2]) if t in times}
        parameters = result.get("parameters")
        estimate = Estimate(states[0], states[times[2]], np.array(result.get("parameters", ())))
        if not (result.success or self.trouble):
            self.trouble = str(result.outcome), f"In window {self.count}: {result.message}"
        self.background = Background(
            states[times[1]], None if parameters is None else parameters.copy()
        )
        self.estimates = [*self.estimates, estimate][-(self.keep or 0) :]
        self.diagnostics += [result.diagnostics] if "diagnostics" in result else []
        self.records.append(WindowRecord(*(result[key] for key in WindowRecord._fields)))

    def verdict(self) -> Halt:
        if self.trouble is None:
            return Halt(Outcome.converged, f"The analysis converged in all {self.count} windows.")
        failed, (outcome, message) = sum(bool(each.status) for each in self.records), self.trouble
        summary = f"All {self.count} windows were analysed, but {failed} did not converge."
        return Halt(Outcome(outcome), f"{summary} {message}")

    def fields(self, layout: Layout, schedule: Schedule) -> Fields:
        history, size = as_table(self.records, WindowRecord), self.background.state.size
        starts = history.start[self.count - len(self.estimates) :]
        analyses, forecasts, parameters = (
            np.array([estimate[k] for estimate in self.estimates]) for k in range(3)
        )
        fields = {
            "x": layout.shown((forecasts[-1] if starts.size else self.background.state).copy()),
            "starts": starts,
            "ends": starts + schedule.length,
            "analyses": layout.stacked(analyses.reshape(-1, size), "time", starts),
            "forecasts": layout.stacked(
                forecasts.reshape(-1, size), "time", starts + schedule.length
            ),
            "history": history,
            "optimality": float(history.optimality.max(initial=0.0)),
            **{key: history[key].sum().item() for key in ("fun", "nit", "nfev", "ncg")},
        }
        if (last := self.background.parameters) is not None:
            fields["parameters"] = parameters.reshape(-1, last.size)
        if self.diagnostics:
            whole, order = _pooled(self.diagnostics), np.argsort(schedule.places(self.count))
            fields["diagnostics"] = Diagnostics(
                [whole.innovations[k] for k in order],
                [whole.residuals[k] for k in order],
                whole.sums,
            )
        return fields


def _pooled(parts: Sequence[Diagnostics]) -> Diagnostics:
    return Diagnostics(
        [each for part in parts for each in part.innovations],
        [each for part in parts for each in part.residuals],
        Sums(*map(sum, zip(*(part.sums for part in parts), strict=True))),
    )


def _trial_cost(window: Window) -> float:
    try:
        return window.cost_and_gradient(TRIAL_SIZE * window.space.random(0))[0]
    except EvaluationFailed:
        return math.nan


class CycleFile(CheckpointFile):
    """It holds the finished windows. The one under way has a checkpoint of its own beside it."""

    def __init__(
        self,
        checkpoint: Checkpoint,
        schedule: Schedule,
        cycles: Cycles,
        trial_window: Callable[[int], Window],
        diagnostics: bool,
    ) -> None:
        """`trial_window` gives a window by its number, with the first background."""
        (state, parameters), first = cycles.background, trial_window(0)
        bounds = checksum(first.bounds.box.lower, first.bounds.box.upper) if first.bounds else None
        super().__init__(checkpoint, "cycle", "cycle", Space(state.size), bounds)
        self.every, self.schedule, self.cycles = checkpoint.every, schedule, cycles
        self.call = {
            "window": schedule.length,
            "shift": schedule.shift,
            "background": checksum(state),
            "parameters": None if parameters is None else checksum(parameters),
            "diagnostics": bool(diagnostics),
        }
        self._trial_window, self._trial_costs = trial_window, list[float]()
        if tree := self.store.load():
            self._restore(tree)
            self.carry_on_from(cycles.count)
            self._window_path(cycles.count - 1).unlink(missing_ok=True)

    def within(self, number: int) -> Checkpoint:
        return Checkpoint(self._window_path(number), self.every)

    def mark(self) -> None:
        """A window has been added."""
        if self.is_due(self.cycles.count):
            self.save(self.cycles.count, self._tree())
        self._window_path(self.cycles.count - 1).unlink(missing_ok=True)

    def close(self) -> None:
        if self.is_behind(self.cycles.count):
            self.save(self.cycles.count, self._tree())

    def close_before(self, number: int) -> None:
        """That window is not kept, so a call with more observations analyses it again."""
        self.close()
        self._window_path(number).unlink(missing_ok=True)

    def _window_path(self, number: int) -> Path:
        return self.path.with_name(f"{self.path.name}.window{number}")

    def _used(self, count: int) -> list[Misfit]:
        return [self.schedule.given[k] for k in self.schedule.places(count)]

    def _data(self, count: int) -> int:
        return checksum(*(np.append(each.values, each.time) for each in self._used(count)))

    def _costs(self, count: int) -> list[float]:
        """Numbers that change with the model, the operators and any of the covariances."""
        for number in range(len(self._trial_costs), count):
            self._trial_costs.append(_trial_cost(self._trial_window(number)))
        return self._trial_costs[:count]

    def _tree(self) -> Tree:
        cycles, diagnostics = self.cycles, None
        if cycles.diagnostics:
            whole = _pooled(cycles.diagnostics)
            joined = (np.concatenate([[], *rows]) for rows in (whole.innovations, whole.residuals))
            diagnostics = {"departures": np.array(list(joined)), "sums": list(whole.sums)}
        return {
            "call": self.call | {"observations": self._data(cycles.count)},
            "costs": np.array(self._costs(cycles.count)),
            "history": np.asarray(as_table(cycles.records, WindowRecord)),
            "next": list(cycles.background),
            "estimates": [np.array(column) for column in zip(*cycles.estimates, strict=True)],
            "diagnostics": diagnostics,
            "trouble": cycles.trouble,
        }

    def _restore(self, tree: Tree) -> None:
        cycles, count = self.cycles, len(tree["history"])
        for key, value in (self.call | {"observations": self._data(count)}).items():
            if tree["call"][key] != value:
                raise self.refusal(f'is from a cycle that differs in "{key}"')
        if not np.allclose(tree["costs"], self._costs(count), ALIKE, 0, equal_nan=True):
            raise self.refusal("is from a cycle with another model, covariance or loss")
        cycles.records = list(map(WindowRecord._make, tree["history"].tolist()))
        cycles.background, cycles.trouble = Background(*tree["next"]), tree["trouble"]
        cycles.estimates = list(map(Estimate._make, zip(*tree["estimates"], strict=True)))
        del cycles.estimates[: -(cycles.keep or 0)]
        if saved := tree["diagnostics"]:
            ends = np.cumsum([each.values.size for each in self._used(count)], dtype=int)
            innovations, residuals = (np.split(row, ends)[:-1] for row in saved["departures"])
            cycles.diagnostics = [Diagnostics(innovations, residuals, Sums(*saved["sums"]))]
