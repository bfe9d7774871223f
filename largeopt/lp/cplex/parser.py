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
from largeopt.lp.cplex.sections import Section, error_at, sections
from largeopt.lp.program import SEVERAL_OBJECTIVES, Program, refusal_of
from largeopt.typing import SparseMatrix


class Parser:
    """Each method reads the text from one place to another."""

    def __init__(self, text: str, relax: bool) -> None:
        self.text, self.relax = text, relax
        self.columns: dict[str, int] = defaultdict(count().__next__)
        # A in CSR form, with the objective for its first row.
        self.starts, self.places, self.values = array("q", [0]), array("q"), array("d")
        self.labels: list[str | None] = []
        self.floors, self.ceilings = array("d"), array("d")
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
        sense: Literal["min", "max"] = "max" if objective.kind == "max" else "min"
        shape = len(self.labels) + 1, len(self.columns)
        matrix = sp.csr_array(
            tuple(map(np.asarray, (self.values, self.places, self.starts))), shape
        )
        try:
            return Program(
                matrix[:1].toarray()[0],
                matrix[1:],
                np.asarray(self.floors),
                np.asarray(self.ceilings),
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

    def _terms(self, start: int, end: int) -> float:
        """Adds them to the row under way, and returns the sum of those that are constants."""
        columns, add_place, add_value = self.columns, self.places.append, self.values.append
        constant, is_first = 0.0, True
        for term in grammar.TERM.finditer(self.text, start, end):
            sign, number, name = term.groups()
            if not ((sign or is_first) and (name or number)):
                raise self._bad_term(term)
            value, is_first = float(sign + (number or "1")), False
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
        if term[2] or term[3]:
            missing = "a relation or a section" if len(self.starts) > 1 else "or Subject To"
            return self._fault(place, f"expected +, -, {missing} before {found}")
        if next_letter == "[":
            return self._fault(place, "quadratic constraints are not supported")
        if next_letter in ("*", "^"):
            cause = "a product of columns must be in the objective, within [ ], as in [ x ^ 2 ] / 2"
            return self._fault(place, cause)
        hint = ". Is Subject To missing?" if next_letter in ("<", ">", "=", ":") else ""
        return self._fault(place, f"expected a term like + 2 x, got {found}{hint}")

    def _rows(self, place: int, end: int) -> None:
        while place < end and (row := grammar.ROW.match(self.text, place, end)):
            label, left, left_relation, terms, relation, right, gap = row.groups()
            if terms.endswith("-") and relation == ">":
                raise self._fault(place, "indicator constraints are not supported")
            if right is None and (relation or not left or row.end() < end):
                raise self._unfinished(row.start(), row.end(), relation)
            constant, sides = self._terms(*row.span(4)), [-math.inf, math.inf]
            if left:
                self._limit(sides, left_relation, left, place, is_mirrored=True)
            if right:
                self._limit(sides, relation, right, place)
            self.labels.append(label)
            self.floors.append(sides[0] - constant)
            self.ceilings.append(sides[1] - constant)
            self.starts.append(len(self.places))
            place = row.end()
            if right and "\n" not in gap and not grammar.LABEL.match(self.text, place):
                raise self._after_row(place)

    def _unfinished(self, start: int, end: int, relation: str | None) -> LpError:
        if relation is None:
            return self._fault(start, f"the row {self._line_from(start)} has no <=, >= or =")
        cause = f"expected a number after {relation}, got {self._line_from(end)}"
        place = self.text.rindex(relation, start, end)
        return self._fault(place, f"{cause}. Columns belong on the left")

    def _after_row(self, place: int) -> LpError:
        if self.text.startswith(("->", "<->"), place):
            return self._fault(place, "indicator constraints are not supported")
        cause = f"a row must end with its number, but {self._line_from(place)} follows"
        return self._fault(place, f"{cause}. Columns belong on the left")

    def _limit(
        self, sides: list[float], relation: str, text: str, place: int, is_mirrored: bool = False
    ) -> None:
        """Sets the lower side, the upper or both. If mirrored, the number came first."""
        value = float("".join(text.split()))
        is_floor, is_ceiling = "<" not in relation, ">" not in relation
        if is_mirrored:
            is_floor, is_ceiling = is_ceiling, is_floor
        if (is_floor and value >= INFINITE) or (is_ceiling and value <= -INFINITE):
            raise self._fault(place, f"no value can meet {self._line_from(place)}")
        if (is_floor and sides[0] > -math.inf) or (is_ceiling and sides[1] < math.inf):
            raise self._fault(
                place, f"the relations in {self._line_from(place)} must point one way"
            )
        if is_floor:
            sides[0] = value
        if is_ceiling:
            sides[1] = value

    def _bounds(self, place: int, end: int) -> None:
        while place < end:
            bound = grammar.BOUND.match(self.text, place, end)
            if bound is None or not (bound[1] or bound[5] or bound[6]):
                cause = f"expected a bound like 0 <= x <= 5 or x free, got {self._line_from(place)}"
                raise self._fault(place, cause)
            left, left_relation, name, relation, right, free = bound.groups()
            j, sides = self.columns[name], [-math.inf, math.inf] if free else [math.nan] * 2
            if left:
                self._limit(sides, left_relation, left, place, is_mirrored=True)
            if right:
                self._limit(sides, relation, right, place)
            if not math.isnan(sides[0]):
                self.lower[j] = sides[0]
            if not math.isnan(sides[1]):
                self.upper[j] = sides[1]
            place = bound.end()

    def _discrete(self, kind: str, start: int, end: int) -> None:
        names = self.text[start:end].split()
        if not self.relax:
            what = "an SOS set" if kind == "SOS" else f"the {kind} column {shown(names[0])}"
            raise self._fault(start, refusal_of(what))
        if kind != "SOS":
            self.discrete[kind] += [self.columns[name] for name in names]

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
