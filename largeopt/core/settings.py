"""Checks of the settings of a part, made when it is built."""

from collections.abc import Collection
from numbers import Integral, Real


def require_between(name: str, value: object, low: float, high: float) -> None:
    if not (isinstance(value, Real) and low < float(value) < high):
        raise ValueError(f"{name} must be above {low:g} and below {high:g}, got {value!r}")


def require_one_of(name: str, value: object, choices: Collection[object]) -> None:
    if value not in tuple(choices):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}")


def require_part(name: str, part: object, method: str, example: str) -> None:
    if isinstance(part, type) or not hasattr(part, method):
        raise TypeError(f"{name} must be a part such as {example}, got {part!r}")


def as_whole(value: object, name: str, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, got {value!r}")
    return int(value)
