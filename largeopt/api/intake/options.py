"""The `options` dict, checked as it is read."""

import difflib
import math
from collections.abc import Collection, Mapping
from numbers import Real

import numpy as np

from largeopt.core.warn import warn
from largeopt.typing import Fields, Unchecked


def nearest(word: object, known: Collection[str]) -> str:
    """A suggestion to end a message with, or nothing."""
    matches = difflib.get_close_matches(str(word).lower(), known, n=1, cutoff=0.5)
    return f' Did you mean "{matches[0]}"?' if matches else ""


def known_name(method: object, names: Collection[str]) -> str:
    """The name of a method, in lower case."""
    if not isinstance(method, str):
        raise TypeError(f"method must be a name or None, got {type(method).__name__}")
    if method.lower() not in names:
        listed = ", ".join(f'"{name}"' for name in names)
        raise ValueError(f'method must be one of {listed}; got "{method}".{nearest(method, names)}')
    return method.lower()


def as_number(value: Unchecked, name: str, least: float = 0.0, most: float = math.inf) -> float:
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    if not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, got {value!r}")
    if not least <= float(value) <= most:
        allowed = f"at least {least:g}" if most == math.inf else f"from {least:g} to {most:g}"
        raise ValueError(f"{name} must be {allowed}, got {value!r}")
    return float(value)


class Options:
    """Remembers which keys were asked for, to warn of the rest. None means not given."""

    def __init__(self, given: Mapping[str, Unchecked] | None) -> None:
        if not isinstance(given, Mapping | None):
            raise TypeError(f"options must be a dict, got {type(given).__name__}")
        self.given = {key: value for key, value in (given or {}).items() if value is not None}
        self.known: set[str] = set()

    def raw(self, key: str) -> Unchecked:
        self.known.add(key)
        return self.given.get(key)

    def picked(self, *keys: str) -> Fields:
        """Those of the keys that were given, for a part that checks its own settings."""
        return {key: value for key in keys if (value := self.raw(key)) is not None}

    def flag(self, key: str, default: bool = False) -> bool:
        value = self.raw(key)
        return default if value is None else bool(value)

    def optional(self, key: str, least: float = 0.0, most: float = math.inf) -> float | None:
        value = self.raw(key)
        return None if value is None else as_number(value, f'options["{key}"]', least, most)

    def number(self, key: str, default: float, least: float = 0.0, most: float = math.inf) -> float:
        value = self.optional(key, least, most)
        return default if value is None else value

    def count(self, key: str, default: int) -> int:
        value = self.number(key, default, least=1)
        if not float(value).is_integer():
            raise ValueError(f'options["{key}"] must be a whole number, got {value!r}')
        return int(value)

    def warn_of_unused(self, method: str) -> None:
        for key in [key for key in self.given if key not in self.known]:
            message = f'Unknown option "{key}" for method "{method}" is ignored.'
            warn(message + nearest(key, self.known))
