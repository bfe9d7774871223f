"""The latest rows of each benchmark, with the machine and the commit that they were measured on."""

import json
import os
import platform
import re
import subprocess
from contextlib import suppress
from importlib.metadata import distributions
from pathlib import Path
from typing import NamedTuple

from benchmarks.harness import Row

FILE = Path(__file__).with_name("results.json")
PACKAGES = "numpy", "scipy", "numba", "pyamg", "rslab", "scikit-sparse", "highspy", "piqp", "ipyopt"


class Measured(NamedTuple):
    machine: str
    commit: str
    rows: list[Row]


def machine() -> str:
    processor = platform.machine()
    with suppress(OSError, IndexError):
        processor = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())[0]
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2**30
    installed = {package.name: package.version for package in distributions()}
    versions = ", ".join(f"{name} {installed[name]}" for name in PACKAGES if name in installed)
    hardware = f"{processor}, {os.cpu_count()} cores, {memory:.0f} GB"
    return f"{hardware}; Python {platform.python_version()}, {versions}"


def commit() -> str:
    """The last that changed the package."""

    def git(*arguments: str) -> str:
        command = ["git", *arguments, "--", "largeopt"]
        return subprocess.check_output(command, cwd=FILE.parents[1], text=True).strip()

    return git("log", "-1", "--format=%h") + " with changes" * bool(git("status", "--porcelain"))


def load() -> dict[str, Measured]:
    return {
        name: Measured(each["machine"], each["commit"], [Row(*row) for row in each["rows"]])
        for name, each in json.loads(FILE.read_text("utf-8")).items()
    }


def save(results: dict[str, Measured]) -> None:
    """A row to a line, so that a diff shows which have changed."""
    plain = {name: each._asdict() for name, each in results.items()}
    text = json.dumps(plain, ensure_ascii=False, indent=1, sort_keys=True, default=bool)
    FILE.write_text(re.sub(r"\n {4}|\n {3}(?=\])", " ", text) + "\n", "utf-8")
