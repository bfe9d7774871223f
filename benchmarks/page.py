"""docs/benchmarks.md. Each module gives a section, and its docstring says how it measures."""

import os
import platform
import re
from collections import defaultdict
from contextlib import suppress
from importlib.metadata import distributions
from pathlib import Path
from types import ModuleType

from benchmarks.harness import DOCS

PAGE = DOCS / "benchmarks.md"
PACKAGES = "numpy", "scipy", "numba", "pyamg", "rslab", "scikit-sparse", "highspy", "piqp", "ipyopt"
HEADER = "| Benchmark | Ours | Peer | Figure | Target | | Name |\n" + "| --- " * 7 + "|"
INTRODUCTION = """\
# Benchmarks

`make benchmark` runs them all, in about four hours, and writes this page. With `NAMES="newton
startup"` it runs some, and keeps the other rows. Ours and the peer run in turn in one process,
warm, and a time is a median unless its section says otherwise. The speed of a shared machine
drifts, so trust the ratios more than the times. The public test sets are read from the folder that
`LARGEOPT_DATA` names, and are skipped without it.
"""


def machine() -> str:
    processor = platform.machine()
    with suppress(OSError, IndexError):
        processor = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())[0]
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2**30
    installed = {package.name: package.version for package in distributions()}
    versions = ", ".join(f"{name} {installed[name]}" for name in PACKAGES if name in installed)
    hardware = f"{processor}, {os.cpu_count()} cores, {memory:.0f} GB"
    return f"{hardware}; Python {platform.python_version()}, {versions}"


def update(modules: tuple[ModuleType, ...], name: str, lines: list[str]) -> None:
    """Puts in the lines of one benchmark. Those that were taken on another machine go."""
    taken_on, text = f"Measured on: {machine()}.", PAGE.read_text("utf-8") if PAGE.exists() else ""
    by_name = defaultdict(list)
    for row in re.finditer(r"^\|.*\| `(\w+)` \|$", text if taken_on in text else "", re.MULTILINE):
        by_name[row[1]].append(row[0])
    by_name[name] = lines

    parts = [INTRODUCTION, f"{taken_on}\n"]
    for module in modules:
        rows = [line for benchmark in module.ALL for line in by_name[benchmark.__name__]]
        if rows:
            parts += [
                f"## {module.TITLE}\n",
                f"{module.__doc__.strip()}\n",
                "\n".join([HEADER, *rows, ""]),
            ]
    PAGE.write_text("\n".join(parts), "utf-8")
