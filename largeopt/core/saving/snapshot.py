"""A run between two steps, as plain data. docs/formats.md describes it.

An object takes part through `saved`, which maps the format's names to its attributes. A user's own
dataclass needs none. Arrays are shared with the run and not copied, so whatever a step writes to
before its last evaluation must be a new array.
"""

import dataclasses
from collections.abc import Mapping
from itertools import islice
from typing import Any, Protocol

import numpy as np

from largeopt.core.history import as_table
from largeopt.core.point import Point
from largeopt.core.problem import Problem
from largeopt.core.stopping.rule import StopRule

# Dicts and lists of None, booleans, numbers, text and arrays.
Tree = dict[str, Any]


class Run(Protocol):
    problem: Problem
    rule: StopRule
    state: Any


class Unsuited(Exception):
    """A tree does not suit the objects that it was to go into."""


class Snapshot:
    """It takes a time that depends neither on the size of x nor on the length of the run."""

    def __init__(self, run: Run) -> None:
        self._objective, self._progress = run.problem.objective, run.rule.progress
        self._lengths = len(self._progress.history), len(self._objective.calls.visited)
        self.nit, self._points = self._progress.last.nit, list[Point]()
        self._parts = captured(run, self._points)

    def tree(self) -> Tree:
        objective, (records, visits) = self._objective, self._lengths
        return {
            "run": self._parts,
            "points": [
                point._asdict() | {"details": point.details and objective.saved_details(point)}
                for point in self._points
            ],
            "history": np.asarray(as_table(self._progress.records(records))),
            "visited": np.fromiter(islice(objective.calls.visited, visits), np.uint64),
            "visited_values": np.fromiter(islice(objective.calls.visited.values(), visits), float),
        }


def captured(value: Any, points: list[Point]) -> Any:
    """Each point goes into `points` once, and leaves its number behind."""
    if isinstance(value, Point):
        if not any(value is known for known in points):
            points.append(value)
        return {"$point": [value is known for known in points].index(True)}
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, list | tuple):
        return [captured(item, points) for item in value]
    if isinstance(value, dict):
        return dict(value)
    if names := _saved_names(value):
        return {key: captured(getattr(value, name), points) for key, name in names.items()}
    return None if callable(value) else value  # The user's functions come with the call.


def restored(fresh: Any, data: Any, points: list[Point]) -> Any:
    """What stands for `data`. An object, which the same call has just made, is filled in."""
    if isinstance(data, dict) and "$new" in data:
        return fresh
    if isinstance(data, dict) and "$point" in data:
        return points[data["$point"]]
    if names := _saved_names(fresh):
        optional: frozenset[str] = getattr(fresh, "may_be_unsaved", frozenset())
        if not isinstance(data, dict) or set(data) | optional != set(names):
            raise Unsuited
        for key, name in names.items():
            if key in data:
                setattr(fresh, name, restored(getattr(fresh, name), data[key], points))
        return fresh
    if isinstance(fresh, tuple) and isinstance(data, list):
        return getattr(fresh, "_make", tuple)(data)
    if isinstance(fresh, list) and fresh and _saved_names(fresh[0]):
        if len(fresh) != len(data):
            raise Unsuited
        return [restored(*pair, points) for pair in zip(fresh, data, strict=True)]
    if isinstance(data, np.ndarray) and data.ndim == 2 and np.shape(fresh) not in ((), data.shape):
        raise Unsuited
    if isinstance(data, dict):
        if not isinstance(fresh, dict):
            raise Unsuited
        return type(fresh)(data)
    return fresh if callable(fresh) else data


def _saved_names(value: Any) -> Mapping[str, str]:
    if callable(value) or isinstance(value, dict) or not hasattr(value, "__dict__"):
        return {}
    if hasattr(value, "saved"):
        return dict(value.saved)
    return {field.name: field.name for field in dataclasses.fields(value)}
