"""The statements of an LP file."""

import math
import re
from array import array
from collections import defaultdict
from itertools import count
from typing import Literal

import numpy as np
import scipy.sparse as sp

from largeopt.core.text import shown
from largeopt.linalg.arrays import INFINITE, Vector
from largeopt.lp.cplex import grammar
from largeopt.lp.cplex.grammar import LpError
from largeopt.lp.cplex.regular import Rows, regular_rows
from largeopt.lp.cplex.sections import Section, error_at, sections
from largeopt.lp.program import SEVERAL_OBJECTIVES, Program, refusal_of
from largeopt.typing import SparseMatrix

NUMBER_LAST = "Unless it has two, put the number on the right"
BATCH = 1_000_000  # characters


class Parser:
    """Each method reads the text from one place to another."""

    def __init__(self, text: str, relax: bool) -> None:
        self.text, self.relax = text, relax
        self.columns: dict[str, int] = defaultdict(count().__next__)
        # A in CSR form, with the objective for its first row.
        self.starts, self.places, self.values = array("q", [0]), array("q"), array("d")
        self.labels: list[str | None] = []
        self.sides = [np.zeros((0, 2))]
        self.lower: dict[int, float] = {}
        self.upper: dict[int, float] = {}
        self.discrete: dict[str, list[int]] = defaultdict(list)
        self.products: list[tuple[int, int, float]] = []
        self.offset, self.notes = 0.0, list[str]()

    def program(self) -> Program:
        objective, *others = sections(self.text)
        self._objective(objective.start, objective.end)
        for section in others:
            self._section(section)
        self._note_odd_names()
        sense: Literal["min", "max"] = "max" if objective.kind == "max" else "min"
        floors, ceilings = np.concatenate(self.sides).T
        shape = len(self.labels) + 1, len(self.columns)
        matrix = sp.csr_array(
            tuple(map(np.asarray, (self.values, self.places, self.starts))), shape
        )
        try:
            return Program(
                matrix[:1].toarray()[0],
                matrix[1:],
                floors,
                ceilings,
                *self._column_bounds(),
                Q=self._quadratic(),
                offset=self.offset,
                sense=sense,
                row_names=self._row_names(),
                column_names=list(self.columns),
            )
        except ValueError as error:
            raise LpError(f"the model is not valid: {error}") from None

    def _fault(self, place: int, cause: str) -> LpError:
        return error_at(self.text, self._skip_space(place), cause)

    def _skip_space(self, place: int) -> int:
        space = grammar.SPACE.match(self.text, place)
        return space.end() if space else place

    def _line_from(self, place: int) -> str:
        place = self._skip_space(place)
        return shown(self.text[place : place + 100].partition("\n")[0].rstrip())

    def _section(self, section: Section) -> None:
        kind, start, end = section.kind, self._skip_space(section.start), section.end
        if start >= end:  # Writers leave empty ones.
            return
        if kind == "rows":
            self._rows(start, end + 1)
        elif kind == "bounds":
            self._bounds(start, end + 1)
        elif kind in ("integer", "binary", "semi-continuous", "SOS"):
            self._discrete(kind, start, end)
        else:
            raise self._fault(start, f"{kind} are not supported")

    def _objective(self, start: int, end: int) -> None:
        if self._line_from(start).lower().startswith("'multi-objective"):
            raise self._fault(start, SEVERAL_OBJECTIVES)
        label = grammar.LABEL.match(self.text, start, end)
        start = label.end() if label else start
        if (colon := self.text.find(":", start, end)) >= 0 and not self.text.count("=", colon, end):
            raise self._fault(colon, SEVERAL_OBJECTIVES)
        while bracket := grammar.BRACKET.search(self.text, start, end):
            before = self.text[start : bracket.start()].rstrip()
            self.offset += self._terms(start, start + len(before) - before.endswith(("+", "-")))
            start = self._products(bracket.end(), end, -1.0 if before.endswith("-") else 1.0)
        if terms := regular_rows(f"objective: {self.text[start:end]} = 0"):
            self._add_terms(terms)
        else:
            self.offset += self._terms(start, end)
            self.starts.append(len(self.places))

    def _products(self, place: int, end: int, sign: float) -> int:
        """Returns the place after the closing bracket and its divisor."""
        found: list[tuple[int, int, float]] = []
        while not (closing := grammar.DIVISOR.match(self.text, place, end)):
            term = grammar.PRODUCT.match(self.text, place, end)
            if place >= end:
                raise self._fault(self.text.rindex("[", 0, end), "expected ] to close the [")
            if term is None or (found and not term[1]):
                cause = f"expected a term like + 2 x * y or + x ^ 2, got {self._line_from(place)}"
                raise self._fault(place, cause)
            i, j = self.columns[term[3]], self.columns[term[4] or term[3]]
            found.append((i, j, float(term[1] + (term[2] or "1"))))
            place = term.end()
        if not (divisor := float(closing[1] or 1)):
            raise self._fault(place, "the quadratic terms are divided by zero")
        self.products += [(i, j, sign * value / divisor) for i, j, value in found]
        return closing.end()

    def _add_terms(self, rows: Rows) -> None:
        columns = np.array(list(map(self.columns.__getitem__, rows.names)), np.int64)
        self.starts.extend((len(self.places) + rows.ends).tolist())
        self.places.frombytes(columns[rows.places].tobytes())
        self.values.frombytes(rows.values.tobytes())

    def _terms(self, start: int, end: int) -> float:
        """Adds them to the row under way, and returns the sum of those that are constants."""
        columns, add_place, add_value = self.columns, self.places.append, self.values.append
        constant, is_first = 0.0, True
        for term in grammar.TERM.finditer(self.text, start, end):
            sign, second_sign, number, name = term.groups()
            if not ((sign or is_first) and (name or number)):
                raise self._bad_term(term)
            value, is_first = (
                float(number or 1) * (-1 if (sign == "-") != (second_sign == "-") else 1),
                False,
            )
            if value - value:
                raise self._fault(term.start(), f"{shown(number)} is too large a number")
            if name:
                add_place(columns[name])
                add_value(value)
            else:
                constant += value
        return constant

    def _bad_term(self, term: re.Match[str]) -> LpError:
        place, next_letter = term.start(), self.text[term.end() : term.end() + 1]
        found = self._line_from(place)
        if term[3] or term[4]:
            missing = "a relation or a section" if len(self.starts) > 1 else "or Subject To"
            return self._fault(place, f"expected +, -, {missing} before {found}")
        if next_letter == "[" and len(self.starts) > 1:
            return self._fault(place, "quadratic constraints are not supported")
        if next_letter in ("*", "^"):
            cause = "a product of columns must be in the objective, within [ ], as in [ x ^ 2 ] / 2"
            return self._fault(place, cause)
        hint = (
            ". An objective has no relation. Is Subject To missing?"
            if next_letter in ("<", ">", "=", ":")
            else ""
        )
        return self._fault(place, f"expected a term like + 2 x, got {found}{hint}")

    def _rows(self, start: int, end: int) -> None:
        while start < end:
            label = grammar.LINE_WITH_LABEL.search(self.text, min(start + BATCH, end), end)
            stop = label.start(1) if label else end
            if rows := regular_rows(self.text[start:stop]):
                self._add_terms(rows)
                self.labels += rows.labels
                self.sides.append(rows.sides)
            else:
                found = grammar.ROW.finditer(self.text, start, stop)
                self.sides.append(
                    np.array([self._row(row, stop) for row in found if row.start() < stop])
                )
            start = stop

    def _row(self, row: re.Match[str], end: int) -> tuple[float, float]:
        """Adds its terms, and returns its floor and its ceiling."""
        label, left, left_relation, terms, relation, right, gap = row.groups()
        self.labels.append(label)
        if right is None:
            if terms.endswith("-") and relation == ">":
                raise self._fault(row.start(), "indicator constraints are not supported")
            if relation or not left or row.end() < end:
                raise self._unfinished(row)
        elif "\n" not in gap and not grammar.LABEL.match(self.text, row.end()):
            raise self._after_row(row.end())
        if left and "\n" in terms.strip() and not (label and "<" in left_relation):
            raise self._fault(row.start(), f"it is not clear where the row ends. {NUMBER_LAST}")
        floor, ceiling = self._sides(row, left, left_relation, relation, right)
        constant = self._terms(*row.span(4))
        self.starts.append(len(self.places))
        return (
            -math.inf if floor is None else floor - constant,
            math.inf if ceiling is None else ceiling - constant,
        )

    def _unfinished(self, row: re.Match[str]) -> LpError:
        (start, end), relation = row.span(), row[5]
        if relation is None:
            cause = f"the row {self._line_from(start)} has no <=, >= or ="
            if row[2]:
                cause = f"the row {self._line_from(start)} starts with its number. {NUMBER_LAST}"
            elif "\n" not in row[4]:
                cause = f"the label in {self._line_from(start)} may have no space or colon"
            return self._fault(start, cause)
        cause = f"expected a number after {relation}, got {self._line_from(end)}"
        place = self.text.rindex(relation, start, end)
        return self._fault(place, f"{cause}. Columns belong on the left")

    def _after_row(self, place: int) -> LpError:
        if self.text.startswith(("->", "<->"), place):
            return self._fault(place, "indicator constraints are not supported")
        cause = f"a row must end with its number, but {self._line_from(place)} follows"
        return self._fault(place, f"{cause}. Columns belong on the left")

    def _sides(
        self, statement: re.Match[str], left: str, left_relation: str, relation: str, right: str
    ) -> tuple[float | None, float | None]:
        """The floor and the ceiling in `left` ≤ … ≤ `right`. Either number may be absent."""
        floor = ceiling = None
        if left:
            value = _value(left)
            floor = None if ">" in left_relation else value
            ceiling = None if "<" in left_relation else value
        if right:
            value, is_floor, is_ceiling = _value(right), "<" not in relation, ">" not in relation
            if (is_floor and floor is not None) or (is_ceiling and ceiling is not None):
                found = self._line_from(statement.start())
                raise self._fault(statement.start(), f"the relations in {found} must point one way")
            floor, ceiling = value if is_floor else floor, value if is_ceiling else ceiling
        if (floor or 0) >= INFINITE or (ceiling or 0) <= -INFINITE:
            found = self._line_from(statement.start())
            raise self._fault(statement.start(), f"no value can meet {found}")
        return floor, ceiling

    def _bounds(self, place: int, end: int) -> None:
        for bound in grammar.BOUND.finditer(self.text, place, end):
            left, left_relation, name, relation, right, free = bound.groups()
            if bound.start() > place or not (left or right or free):
                break
            j, place = self.columns[name], bound.end()
            floor, ceiling = self._sides(bound, left, left_relation, relation, right)
            if free or floor is not None:
                self.lower[j] = -math.inf if floor is None else floor
            if free or ceiling is not None:
                self.upper[j] = math.inf if ceiling is None else ceiling
        if place < end:
            cause = f"expected a bound like 0 <= x <= 5 or x free, got {self._line_from(place)}"
            raise self._fault(place, cause)

    def _discrete(self, kind: str, start: int, end: int) -> None:
        names = self.text[start:end].split()
        if not self.relax:
            what = "an SOS set" if kind == "SOS" else f"the {kind} column {shown(names[0])}"
            raise self._fault(start, refusal_of(what))
        if kind != "SOS":
            self.discrete[kind] += [self.columns[name] for name in names]

    def _note_odd_names(self) -> None:
        names = "\n".join(self.columns)
        if any(sign in names for sign in "$%(),;/") and (algebra := grammar.ALGEBRA.search(names)):
            self.notes.append(f"{shown(algebra[0])} was read as the name of one column")
        used = np.asarray(self.places).max(initial=-1) + 1
        if unused := list(self.columns)[used:]:
            known = set(map(str.lower, list(self.columns)[:used]))
            for name in [name for name in unused if name.lower() in known][:1]:
                self.notes.append(f"{name!r} is in no row, and differs from a column only in case")

    def _column_bounds(self) -> tuple[Vector, Vector]:
        lower, upper = np.zeros(len(self.columns)), np.full(len(self.columns), np.inf)
        lower[list(self.lower)] = list(self.lower.values())
        upper[list(self.upper)] = list(self.upper.values())
        for j in [j for j in np.flatnonzero(upper < 0) if j not in self.lower][:1]:
            name = list(self.columns)[j]
            self.notes.append(f"{name!r} has a negative upper bound, and its lower one is still 0")
        binary, semi = self.discrete["binary"], self.discrete["semi-continuous"]
        lower[binary], upper[binary] = np.maximum(lower[binary], 0), np.minimum(upper[binary], 1)
        lower[semi], upper[semi] = np.minimum(lower[semi], 0), np.maximum(upper[semi], 0)
        return lower, upper

    def _quadratic(self) -> SparseMatrix | None:
        if not self.products:
            return None
        i, j, values = zip(*self.products, strict=True)
        half = sp.csr_array((values, (i, j)), shape=(len(self.columns),) * 2)
        return half + half.T

    def _row_names(self) -> list[str]:
        taken = set(self.labels)
        if len(taken - {None}) < len(self.labels) - self.labels.count(None):
            self.notes.append("some rows have the same name")

        def unused(name: str) -> str:
            return unused(name + "_") if name in taken else name

        return [label or unused(f"R{i}") for i, label in enumerate(self.labels)]


def _value(text: str) -> float:
    try:
        return float(text)
    except ValueError:  # There is a space after its sign.
        return float("".join(text.split()))
