"""docs/benchmarks.md. Each module gives a section, and its docstring says how it measures."""

import re
import textwrap
from collections import defaultdict
from collections.abc import Iterator
from types import ModuleType

from benchmarks import charts
from benchmarks.harness import DOCS, Row
from benchmarks.results import Measured

PAGE = DOCS / "benchmarks.md"
HEADER = "| Benchmark | Ours | Peer | Figure | Target |\n" + "| --- " * 5 + "|"
INTRODUCTION = """\
# Benchmarks

This page compares largeopt with its *peers*, which are the solvers that you might use in its place.
In the charts, a blue bar to the right of 1× is a win, and a red bar to the left is a loss.

Ours and the peer run in turn in one process, after a first run has warmed both up. A time is a
median unless its section says otherwise. The speed of a shared machine drifts, so trust the ratios
more than the times.

`make benchmark` runs them all, which takes several hours, and writes this page. With
`NAMES="newton startup"` it runs only those. The public test sets are read from the folder that
`LARGEOPT_DATA` names, and are skipped without it.
"""
LOSSES = """\
## The losses

In these rows largeopt is slower than what it is compared with, or misses the target that was set
for it.
"""


def write(modules: tuple[ModuleType, ...], results: dict[str, Measured]) -> None:
    sections = {module: names for module in modules if (names := _measured(module, results))}
    rows = {
        module: list(_in_full([row for name in names for row in results[name].rows]))
        for module, names in sections.items()
    }
    losses = [
        _filled(f"- [{module.TITLE}](#{_anchor(module)}): {'. '.join(lost)}.", "  ")
        for module in sections
        if (lost := [row.what for row in rows[module] if row.is_lost])
    ]
    parts = [INTRODUCTION, *_origins(results), LOSSES, "\n".join([*losses, ""])]
    for module, names in sections.items():
        parts += [f"## {module.TITLE}\n", *_chart(module, rows[module])]
        table = "\n".join(str(row) for name in names for row in results[name].rows)
        parts += [f"{module.__doc__.strip()}\n", f"{HEADER}\n{table}\n"]
        parts.append(_filled(f"To run these, name {_listed(names)}.") + "\n")
    PAGE.write_text("\n".join(parts), "utf-8")


def _measured(module: ModuleType, results: dict[str, Measured]) -> list[str]:
    return [each.__name__ for each in module.ALL if each.__name__ in results]


def _in_full(rows: list[Row]) -> Iterator[Row]:
    """Away from its table, a row cannot lean on the one above it."""
    above = ""
    for row in rows:
        if row.what.startswith("The same"):
            yield row._replace(what=above.partition(", against")[0] + row.what[len("The same") :])
        else:
            above = row.what
            yield row


def _origins(results: dict[str, Measured]) -> Iterator[str]:
    names = defaultdict(lambda: defaultdict(list))
    for name, each in results.items():
        names[each.machine][each.commit].append(name)
    for machine, by_commit in names.items():
        is_all = len(names) == len(by_commit) == 1
        when = "; ".join(
            f"{'every row' if is_all else _listed(own)} at commit {commit}"
            for commit, own in by_commit.items()
        )
        yield _filled(f"Measured on {machine}: {when}.") + "\n"


def _chart(module: ModuleType, rows: list[Row]) -> Iterator[str]:
    if len(speeds := [(row.what, row.speed) for row in rows if row.speed]) > 1:
        picture = f"pictures/speed-{_anchor(module)}.svg"
        charts.draw(speeds, DOCS / picture)
        yield f"![A bar for each ratio of speeds in the table below]({picture})\n"


def _anchor(module: ModuleType) -> str:
    return re.sub(r"[^\w -]", "", module.TITLE.lower()).replace(" ", "-")


def _listed(names: list[str]) -> str:
    return ", ".join(f"`{name}`" for name in names)


def _filled(text: str, indent: str = "") -> str:
    return textwrap.fill(text, 100, subsequent_indent=indent, break_on_hyphens=False)
