"""The words of the LP format, as regular expressions. None can backtrack far."""

import re

from largeopt.core.text import FileError


class LpError(FileError):
    """A file is not a model that `read_lp` can read. It is a `ValueError`.

    Attributes
    ----------
    line : int
        Where the fault is. It counts from 1, and is 0 for the whole file.
    cause : str
        What is wrong.

    Examples
    --------
    >>> from pathlib import Path
    >>> import largeopt as lo
    >>> _ = Path("notes.txt").write_text("Buy more flour.")
    >>> try:
    ...     lo.read_lp("notes.txt")
    ... except lo.LpError as error:
    ...     print(error.line)
    1
    """


NUMBER = r"(?:[0-9]++\.?+[0-9]*+|\.[0-9]++)(?:[eE][+-]?+[0-9]++)?+"
_LETTER = r"[^\s+\-*^<>=:\[\]]"
# Gurobi's names have indices in square brackets, which may hold anything but a space.
NAME = rf"(?![0-9/]|[.,][0-9]){_LETTER}++(?:\[[^\s\[\]]*+\]{_LETTER}*+)*+"
VALUE = rf"[+-]?+\s*+(?:{NUMBER}|(?i:inf(?:inity)?+)(?!{_LETTER}))"
RELATION = r"(?:<=?+|>=?+|=[<>=]?+)"
_LABEL = r"([^\s:<>=]++)[ \t]*+:"

COMMENT = re.compile(r"\\\*[^\\]*+(?<=\*)\\|\\.*+")
LABEL = re.compile(rf"\s*+{_LABEL}")
LINE_WITH_LABEL = re.compile(rf"\n[ \t]*+{_LABEL}")
ROW = re.compile(
    rf"(?:{_LABEL})?+\s*+(?:({VALUE})\s*+({RELATION}))?+([^<>=:]*+)(?:({RELATION})\s*+({VALUE})?+)?+(\s*+)"
)
TERM = re.compile(rf"\s*+(?=\S)([+-]?+)\s*+([+-]?+)\s*+(?:({NUMBER})\s*+(?:\*\s*+)?+)?+({NAME})?+")
PRODUCT = re.compile(
    rf"([+-]?+)\s*+(?:({NUMBER})\s*+(?:\*\s*+)?+)?+({NAME})\s*+(?:\^\s*+2|\*\s*+({NAME}))\s*+"
)
BRACKET = re.compile(r"\[(?<![^\s+\-:]\[)\s*+")
DIVISOR = re.compile(rf"\](?:\s*+/\s*+({NUMBER}))?+")
BOUND = re.compile(
    rf"(?:({VALUE})\s*+({RELATION})\s*+)?+({NAME})\s*+"
    rf"(?:({RELATION})\s*+({VALUE})|((?i:free))(?!\S))?+\s*+"
)
SPACE = re.compile(r"\s*+")

SECTIONS = {
    "min": r"minimi[sz]e|minimum|min",
    "max": r"maximi[sz]e|maximum|max",
    "rows": r"subject[ \t]++to|such[ \t]++that|s\.t\.?+|st\.?+"
    r"|lazy[ \t]++constraints|user[ \t]++cuts",
    "general constraints": r"general[ \t]++constr(?:aint)?+s?+|genconstrs?+|gencons",
    "bounds": r"bounds?+",
    "integer": r"generals?+|gen|integers?+|int",
    "binary": r"binary|binaries|bin",
    "semi-continuous": r"semi-continuous|semis?+",
    "SOS": r"sos",
    "piecewise-linear objectives": r"pwlobj|pwl",
    "scenarios": r"scenario",
    "end": r"end",
}
_KEYWORDS = "|".join(f"({words})" for words in SECTIONS.values())
KEYWORD = re.compile(_KEYWORDS, re.IGNORECASE)
HEADING = re.compile(rf"\n[^\S\n]*+(?=[begilmpsu])(?:{_KEYWORDS})(?![^\s:])", re.IGNORECASE)

# Names that the format allows, but which look like algebra: 2(x + y), x/2, "x,y", $3x and "y;".
ALGEBRA = re.compile(
    r"^(?:[$%(].*|[^(\n]*+(?<=\)).*|[^(\[\n,]*+,.*|.*(?:;|/\d+|\([^)\n]*+))$", re.M
)

# Where `write_lp` had to change a name, a comment keeps the true one.
RENAMING = re.compile(r'\\ (row|column) (\S++) stands for (".*")')
