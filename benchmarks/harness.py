"""Timing in turn, and the rows that the benchmarks print."""

import os
import re
import shutil
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

DOCS = Path(__file__).parents[1] / "docs"


class Row(NamedTuple):
    what: str
    ours: str
    peer: str = ""
    figure: str = ""
    target: str = ""
    met: bool | None = None

    def __str__(self) -> str:
        verdict = {True: ", met", False: ", **missed**", None: ""}[self.met]
        return "| " + " | ".join([*self[:-2], self.target + verdict]) + " |"

    @property
    def speed(self) -> float | None:
        """Ours over the peer's, if the figure gives that. Of several peers, the fastest counts."""
        if found := re.search(r"([\d.]+)× the (speed|time)", self.figure):
            ratio = float(found[1])
            return ratio if found[2] == "speed" else 1 / ratio if self.peer else None
        if self.what.endswith(", time"):
            return 1 / max(map(float, re.findall(r"([\d.]+)×", self.figure)))
        return None

    @property
    def is_lost(self) -> bool:
        return (self.met is not None and not self.met) or (self.speed or 1) < 1


def seconds(function: Callable[[], Any]) -> float:
    started = time.perf_counter()
    function()
    return time.perf_counter() - started


def in_turn(*measures: Callable[[], float], rounds: int = 5) -> list[float]:
    """The median of each measure, taken alternately. The caller warms them up."""
    samples = [[measure() for measure in measures] for _ in range(rounds)]
    return [statistics.median(column) for column in zip(*samples, strict=True)]


def duration(value: float) -> str:
    return f"{value:.3g} s" if value >= 1 else f"{1e3 * value:.3g} ms"


def speedup(what: str, ours: float, peer: float, at_least: float | None = None) -> Row:
    ratio = peer / ours
    row = Row(what, duration(ours), duration(peer), f"{ratio:.2f}× the speed")
    return row._replace(target=f"≥ {at_least:g}×", met=ratio >= at_least) if at_least else row


def under(what: str, value: float, limit: float) -> Row:
    return Row(what, duration(value), target=f"< {limit:g} s", met=value < limit)


def python(*arguments: str, env: dict[str, str] | None = None) -> str:
    """What a fresh interpreter prints."""
    command = [sys.executable, *arguments]
    return subprocess.run(command, env=env, check=True, capture_output=True, text=True).stdout


def on_ranks(count: int, module: str, *arguments: str, python: str = sys.executable) -> str:
    """What a module prints on this many MPI ranks, of one thread each."""
    mpiexec = shutil.which("mpiexec", path=Path(python).parent) or "mpiexec"
    command = [mpiexec, "-n", str(count), python, "-m", "mpi4py", "-m", module, *arguments]
    env = os.environ | dict.fromkeys(("LARGEOPT_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
    return subprocess.run(command, env=env, check=True, stdout=subprocess.PIPE, text=True).stdout


def peak_gigabytes() -> float:
    """Of this process. `getrusage` would count its parent's peak too."""
    return int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]) * 1024 / 1e9


class Watched:
    """A function that keeps its own time, its number of calls and its last answer."""

    def __init__(self, function: Callable[[Any], Any]) -> None:
        self.function, self.time, self.calls = function, 0.0, 0
        self.last: Any = None

    def __call__(self, x: Any) -> Any:
        started = time.perf_counter()
        self.last = self.function(x)
        self.time += time.perf_counter() - started
        self.calls += 1
        return self.last
