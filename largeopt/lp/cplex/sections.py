"""The text of an LP file, cut into its sections."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from largeopt.lp.cplex.grammar import COMMENT, HEADING, SECTIONS, LpError
from largeopt.lp.program import SEVERAL_OBJECTIVES

_AS_TYPED = {"≤": "<=", "≥": ">=", "∞": "inf", "²": "^2", "\x1a": " "}
for _typed, _meant in ("−–—‐‑", "-"), ("×·⋅∗", "*"), ("\u200b\u2060\ufeff\xad", ""):
    _AS_TYPED |= dict.fromkeys(_typed, _meant)
_LISTS = "integer", "binary", "semi-continuous"
_GOES_ON = re.compile(r"[^\S\n]*+(?:[<>=*^+-]|free[^\S\n]*+\n)", re.IGNORECASE)
_COLON = re.compile(r"[^\S\n]*+:[^\S\n]*+(\n?)")
SHORT = 4
_KINDS = list(SECTIONS)


class Section(NamedTuple):
    kind: str
    start: int
    end: int


def plain(text: str) -> str:
    """Without comments, and between two line breaks. A line's number is the breaks before it."""
    text = COMMENT.sub(lambda comment: " " + "\n" * comment[0].count("\n"), text)
    for typed, meant in _AS_TYPED.items():
        text = text.replace(typed, meant)
    return f"\n{text}\n"


def error_at(text: str, place: int, cause: str) -> LpError:
    return LpError(cause, text.count("\n", 0, place))


def is_lp(text: str) -> bool:
    first = next(_headings(text), None)
    return first is not None and not text[: first[1]].strip()


def sections(text: str) -> list[Section]:
    """The objective comes first."""
    found, first_word = list(_headings(text)), len(text) - len(text.lstrip())
    if first_word == len(text):
        raise LpError("it holds no model")
    if not found or found[0][1] > first_word or found[0][0] not in ("min", "max"):
        word = text[first_word : first_word + 40].split()[0]
        cause = f"expected Minimize or Maximize, got {word!r}. Is this an LP file?"
        raise error_at(text, first_word, cause)
    kinds = [kind for kind, _, _ in found]
    if "end" not in kinds:
        cause = "the file ends here, and no line starts with End, so it may be truncated"
        if text.rstrip().endswith(";"):
            cause = "statements end in ';' in the format of lp_solve, and this reads that of CPLEX"
        raise error_at(text, len(text.rstrip()), cause)
    last = kinds.index("end")
    for kind, place, _ in found[1:last]:
        if kind in ("min", "max"):
            raise error_at(text, place + 1, SEVERAL_OBJECTIVES)
    if rest := text[found[last][2] :].lstrip():
        raise error_at(text, len(text) - len(rest), "the model goes on after End")
    return [Section(kinds[k], found[k][2], found[k + 1][1]) for k in range(last)]


def _headings(text: str) -> Iterator[tuple[str, int, int]]:
    """The kind of each, and where it starts and ends. A column or a row may have a keyword for its
    name, as `gen` often is, so one counts only where no statement is under way."""
    kind, last = "", None
    for word in HEADING.finditer(text):
        assert word.lastindex is not None
        new, start, end = _KINDS[word.lastindex - 1], word.start(), word.end()
        opens_rows = new == "rows" and kind in ("min", "max")
        if last and new not in ("rows", "end") and _is_short_name(word, last, kind in _LISTS):
            continue
        if colon := _COLON.match(text, end):
            if kind and not opens_rows and not (colon[1] and len(word[0].strip()) > 3):
                continue
            end = colon.start(1)
        elif kind and (
            (_GOES_ON.match(text, end) and not opens_rows)
            or text[max(start - 80, 0) : start].rstrip().endswith(("+", "-", "*", "<", "="))
        ):
            continue
        kind, last = new, word
        yield new, start, end


def _is_short_name(word: re.Match[str], heading: re.Match[str], is_in_list: bool) -> bool:
    """A short keyword is a name if it is indented more than the last heading. In a list it must
    have been used before, and then it is enough that the heading was spelt out."""
    name, title = word[0].strip(), heading[0].strip()
    is_indented = len(word[0]) - len(name) > len(heading[0]) - len(title)
    if len(name) > SHORT or not is_in_list:
        return len(name) <= SHORT and is_indented
    was_used = re.compile(rf"{name}\b(?<![^\s\d+*-]{name})").search(word.string, 0, heading.start())
    return bool(was_used) and (is_indented or len(title) > SHORT)
