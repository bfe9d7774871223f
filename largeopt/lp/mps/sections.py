"""The sections of an MPS file, line by line."""

import math
import re
from collections.abc import Callable, Container, Iterator
from functools import partial
from itertools import chain

from largeopt.core.text import shown
from largeopt.linalg.arrays import INFINITE
from largeopt.lp.mps.builder import Builder
from largeopt.lp.mps.errors import MpsError, Unreadable
from largeopt.lp.program import SEVERAL_OBJECTIVES, refusal_of

Fields = list[str]

_FIXED_NAMES = slice(1, 3), slice(4, 12), slice(14, 22), slice(39, 47)
_FIXED_GAPS = (0, 3, 12, 13, 22, 23)
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([ed][+-]?\d+)?|[+-]?inf(inity)?", re.IGNORECASE)
_SENSES = ("MIN", "MINIMIZE", "MINIMISE", "MAX", "MAXIMIZE", "MAXIMISE")
_UNSUPPORTED = {
    "QCMATRIX": "quadratic constraints",
    "CSECTION": "cones",
    "INDICATORS": "indicator constraints",
    "GENCONS": "general constraints",
    "PWLOBJ": "piecewise-linear objectives",
}
# The lower and the upper bound that each type sets: to the line's value, to a number, or not.
_VALUE = math.nan
_BOUNDS: dict[str, tuple[float | None, float | None]] = {
    "LO": (_VALUE, None),
    "UP": (None, _VALUE),
    "FX": (_VALUE, _VALUE),
    "FR": (-math.inf, math.inf),
    "MI": (-math.inf, None),
    "PL": (None, math.inf),
    "BV": (0.0, 1.0),
    "LI": (_VALUE, None),
    "UI": (None, _VALUE),
    "SC": (None, _VALUE),
    "SI": (None, _VALUE),
}
_DISCRETE = {
    "BV": "binary",
    "LI": "integer",
    "UI": "integer",
    "SC": "semi-continuous",
    "SI": "semi-integer",
}


class Sections:
    """Hands each line's fields to the method of the section that it is in."""

    def __init__(self, relax: bool, fixed: bool) -> None:
        self.relax, self.builder = relax, Builder()
        self.split: Callable[[str], Fields] = _fixed_fields if fixed else str.split
        self.handle: Callable[[Fields], None] = self._outside
        self.section = ""
        self.seen: set[str] = set()
        self.awaits_sense = False
        self.first_sets: dict[str, str] = {}
        self.handlers: dict[str, Callable[[Fields], None]] = {
            "NAME": self._name,
            "OBJSENSE": self._sense,
            "OBJSENS": self._sense,
            "OBJNAME": self._objective_name,
            "ROWS": self._row,
            "LAZYCONS": self._row,
            "USERCUTS": self._row,
            "COLUMNS": self._column,
            "RHS": partial(self._row_values, self.builder.rhs),
            "RANGES": partial(self._row_values, self.builder.ranges),
            "BOUNDS": self._bound,
            "QUADOBJ": partial(self._quadratic, True),
            "QSECTION": partial(self._quadratic, True),
            "QMATRIX": partial(self._quadratic, False),
            "SOS": lambda _: self._discrete("an SOS set"),
            "SETS": lambda _: self._discrete("an SOS set"),
            "ENDATA": self._outside,
        }

    def read(self, batches: Iterator[list[str]]) -> "Sections":
        number, split = 0, self.split
        try:
            for number, line in enumerate(chain.from_iterable(batches), 1):  # noqa: B007
                if not line:
                    continue
                is_data = line[0] in " \t" or not self._is_header_or_comment(line)
                if is_data and (fields := split(line)):
                    try:
                        self.handle(fields)
                    except MpsError as error:
                        self._reconsider(line, error)
        except MpsError as error:
            raise type(error)(error.cause, error.line or number) from None
        if self.section != "ENDATA" or "ROWS" not in self.seen:
            is_cut = self.section not in ("", "ENDATA")
            cause = "there is no ENDATA, so it is truncated" if is_cut else "it holds no model"
            raise Unreadable(f"the file ends here, and {cause}", number)
        return self

    def _reconsider(self, line: str, error: MpsError) -> None:
        """A line that is not data may be a comment or a header that someone indented."""
        first, *rest = line.split()
        if isinstance(error, Unreadable):
            raise error
        if first[0] not in "*$" and not (
            self._is_known(first) and (not rest or self.section in ("", "NAME"))
        ):
            raise error
        self._is_header_or_comment(line.lstrip())

    def _is_known(self, word: str) -> bool:
        return word.upper() in self.handlers or word.upper() in _UNSUPPORTED

    def _is_header_or_comment(self, line: str) -> bool:
        """Opens the section, if the line is a header. Free format lets data start at the margin."""
        if not self.section and line.strip().upper() == "*SENSE:MAXIMIZE":  # as PuLP writes it
            self.builder.sense = "max"
        if line[0] in "*$\x1a" or line.isspace():
            return True
        word, *rest = _without_comment(line.split(), 1)
        section = word.upper()
        if self.section == "ENDATA" and not self._is_known(word):
            return True
        if not self._is_known(word):
            if rest or self.section in ("", "NAME", "OBJSENSE", "OBJSENS", "OBJNAME"):
                return False
            raise MpsError(f"{shown(word)} is not a section of an MPS file")
        if (
            len(rest) > 1
            and self.section in ("COLUMNS", "RHS", "RANGES")
            and section not in _UNSUPPORTED
        ):
            return False  # Its column or set has the name of a section.
        if section in _UNSUPPORTED:
            raise Unreadable(f"{section}: {_UNSUPPORTED[section]} are not supported")
        if self.awaits_sense:
            raise MpsError("OBJSENSE must be followed by MIN or MAX")
        if section == "ROWS" and "ENDATA" in self.seen:
            raise Unreadable("a second model starts here, and a file may hold only one")
        self.section, self.handle = section, self.handlers[section]
        self.seen.add(section)
        self.awaits_sense = section.startswith("OBJSENS")
        if section == "NAME":
            self.builder.name = self.builder.name or line[4:].strip()
        elif rest and section.startswith("OBJ"):
            self.handle(rest)
        elif rest and section == "QSECTION" and self.builder.kinds[self._row_index(rest[0])] != "N":
            raise Unreadable("QSECTION of a constraint: quadratic constraints are not supported")
        return True

    def _outside(self, fields: Fields) -> None:
        if self.section != "ENDATA":
            raise MpsError(f"expected NAME or ROWS, got {shown(fields[0])}. Is this an MPS file?")

    def _name(self, fields: Fields) -> None:
        if (
            self.builder.name
            or self._is_known(fields[0])
            or fields[0][0] in "*$"
            or len(fields) > 1
        ):
            self._outside(fields)
        self.builder.name = fields[0]

    def _sense(self, fields: Fields) -> None:
        if fields[0].upper() not in _SENSES:
            raise MpsError(f"OBJSENSE must be MIN or MAX, got {shown(fields[0])}")
        self.builder.sense = "max" if fields[0].upper().startswith("MAX") else "min"
        self.awaits_sense = False

    def _objective_name(self, fields: Fields) -> None:
        self.builder.objective = fields[0]

    def _row(self, fields: Fields) -> None:
        rows, kind = self.builder.rows, fields[0].upper()
        if kind == "N" and len(fields) == 6 and all(map(_NUMBER.fullmatch, fields[2:])):
            # A priority, a weight and two tolerances
            raise Unreadable(SEVERAL_OBJECTIVES)
        if len(_without_comment(fields, 2)) != 2 or kind not in ("N", "E", "L", "G"):
            raise MpsError(f"expected N, E, L or G and a row's name, got {shown(*fields)}")
        if fields[1] in rows:
            raise MpsError(f"there are two rows called {shown(fields[1])}")
        rows[fields[1]] = len(rows)
        self.builder.kinds.append(kind)

    def _column(self, fields: Fields) -> None:
        """Most of a file is these lines, so the usual ones take a short cut."""
        builder = self.builder
        try:
            if len(fields) == 3:
                name, row_name, text = fields
                found = [(builder.rows[row_name], float(text))]
            else:
                name, row_name, text, other_row, other_text = fields
                found = [
                    (builder.rows[row_name], float(text)),
                    (builder.rows[other_row], float(other_text)),
                ]
        except (KeyError, ValueError):
            if (
                len(fields) > 2
                and fields[1].upper().strip("'\"") == "MARKER"
                and fields[1] not in builder.rows
            ):
                return self._marker(fields[2])
            name, found = fields[0], self._pairs(_without_comment(fields, 3, 5)[1:])
        column, entries = builder.columns.setdefault(name, len(builder.columns)), builder.entries
        for row, value in found:
            if value - value:
                raise MpsError(f"an entry of column {shown(name)} is {value}")
            entries.rows.append(row)
            entries.columns.append(column)
            entries.values.append(value)
        return None

    def _marker(self, word: str) -> None:
        kind = word.upper().strip("'\"")
        if kind not in ("INTORG", "INTEND"):
            raise MpsError(f"a MARKER must be INTORG or INTEND, got {shown(word)}")
        self._discrete("integer columns (MARKER INTORG)")
        self.builder.markers.append((len(self.builder.columns), kind == "INTORG"))

    def _discrete(self, what: str) -> None:
        if not self.relax:
            raise Unreadable(refusal_of(what))

    def _pairs(self, fields: Fields) -> list[tuple[int, float]]:
        if not fields or len(fields) % 2:
            raise MpsError(
                f"expected rows and their values in {self.section}, got {shown(*fields)}"
            )
        return [
            (self._row_index(fields[k]), _number(fields[k + 1])) for k in range(0, len(fields), 2)
        ]

    def _row_values(self, values: dict[int, float], fields: Fields) -> None:
        fields = _without_comment(fields, *range(2, 6), unless=self.builder.rows)
        named = len(fields) % 2
        pairs = self._pairs(fields[named:])
        if not named or self._is_first_set(fields[0]):
            for row, value in pairs:
                if abs(value) >= INFINITE and self.section == "RHS":
                    self._require_reachable(row, value)
                if values.setdefault(row, value) != value:
                    name = list(self.builder.rows)[row]
                    raise MpsError(f"row {shown(name)} has two different values in {self.section}")

    def _require_reachable(self, row: int, value: float) -> None:
        if self.builder.kinds[row] in ("E", "G" if value > 0 else "L"):
            name = list(self.builder.rows)[row]
            raise MpsError(f"row {shown(name)} cannot meet the infinite right-hand side {value:g}")

    def _is_first_set(self, name: str) -> bool:
        """A file may hold several right-hand sides, ranges or bounds, of which the first counts."""
        first = self.first_sets.setdefault(self.section, name)
        if name != first:
            self.builder.notes[self.section] = (
                f"only the first set in {self.section}, {first!r}, was read"
            )
        return name == first

    def _bound(self, fields: Fields) -> None:
        builder, kind = self.builder, fields[0].upper()
        if kind not in _BOUNDS:
            raise MpsError(f"{shown(fields[0])} is not a type of bound")
        lower, upper = _BOUNDS[kind]
        rest = _without_comment(fields, 2, 3, 4, unless=builder.columns)[1:]
        needs_value = lower is _VALUE or upper is _VALUE
        # Where the value is optional, two fields are a set and a column if they can be.
        if (not needs_value or kind == "SC") and (
            len(rest) == 1 or (len(rest) == 2 and rest[1] in builder.columns)
        ):
            rest = [*rest, "inf"]
        lacks_value = len(rest) == 2 and not _NUMBER.fullmatch(rest[1])
        if len(rest) not in (2, 3) or (lacks_value and rest[1] in builder.columns):
            raise MpsError(f"expected a set, a column and a value after {kind}, got {shown(*rest)}")
        column, value = self._column_index(rest[-2]), _number(rest[-1])
        if len(rest) == 3 and not self._is_first_set(rest[0]):
            return
        if kind in _DISCRETE:
            self._discrete(f"the {_DISCRETE[kind]} column {shown(rest[-2])} (bound {kind})")
        if kind in ("SC", "SI"):
            builder.semi_continuous.add(column)
            value = value or math.inf
        for side, bound, sign in ((builder.lower, lower, 1), (builder.upper, upper, -1)):
            if bound is not None:
                side[column] = value if bound is _VALUE else bound
                if sign * side[column] >= INFINITE:
                    raise MpsError(
                        f"no value of {shown(rest[-2])} can meet the bound {kind} {value}"
                    )

    def _quadratic(self, is_triangle: bool, fields: Fields) -> None:
        """QUADOBJ lists one triangle and QMATRIX both."""
        fields = _without_comment(fields, 3, 5, unless=self.builder.columns)
        if len(fields) not in (3, 5):
            raise MpsError(f"expected two columns and a value, got {shown(*fields)}")
        i = self._column_index(fields[0])
        others = [
            (self._column_index(fields[k]), _number(fields[k + 1]))
            for k in range(1, len(fields), 2)
        ]
        for j, value in others:
            if math.isinf(value):
                raise MpsError(f"an entry of Q is {value}")
            (self.builder.triangle if is_triangle else self.builder.square).add(i, j, value)

    def _row_index(self, name: str) -> int:
        if name not in self.builder.rows:
            raise MpsError(f"row {shown(name)} is not in ROWS")
        return self.builder.rows[name]

    def _column_index(self, name: str) -> int:
        if name not in self.builder.columns:
            raise MpsError(f"column {shown(name)} is not in COLUMNS")
        return self.builder.columns[name]


def _fixed_fields(line: str) -> Fields:
    """Names by their columns. A number may run on past the end of its field."""
    if any(line[gap : gap + 1].strip() for gap in _FIXED_GAPS):
        return line.split()
    names = [line[place].strip() for place in _FIXED_NAMES]
    if line[36:39].strip() or line[47:49].strip():
        return [*filter(None, names[:3]), *line[24:].split()]
    return list(filter(None, [*names[:3], line[24:36].strip(), names[3], *line[49:72].split()]))


def _without_comment(fields: Fields, *places: int, unless: Container[str] = ()) -> Fields:
    """A comment starts with $ or *, at one of the places where the line could have ended."""
    for place in places:
        if place < len(fields) and fields[place][0] in "$*" and fields[place] not in unless:
            return fields[:place]
    return fields


def _number(text: str) -> float:
    if not _NUMBER.fullmatch(text):
        raise MpsError(f"{shown(text)} is not a number")
    return float(text.lower().replace("d", "e"))
