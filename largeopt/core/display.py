"""Showing a run: the printed table, the live bar and the log."""

import logging
import math
import shutil
import sys
import warnings
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any, Self

from largeopt.core.limits import Limits
from largeopt.core.report import report
from largeopt.linalg.kernels.jit import allowance
from largeopt.linalg.stopwatch import Stopwatch

log = logging.getLogger("largeopt")

USUAL_FALL = 1e-8  # of the optimality, in a run that converges
WIDEST = 110  # columns


class Display:
    """An observer of any solver's records, to be used in a `with`.

    `printer` prints a record, and `goal` is the optimality at which the run will end, if known.
    """

    def __init__(
        self,
        printer: Callable[[Any], None] | None,
        progress: bool,
        limits: Limits,
        goal: float | None = None,
        summary: bool = False,
    ) -> None:
        self.printer, self.limits, self.goal, self.summary = printer, limits, goal, summary
        self._bar = _new_bar() if progress else None
        self._worst = 0.0

    def __enter__(self) -> Self:
        self._stopwatch = Stopwatch().__enter__()
        return self

    def __exit__(self, *_: object) -> None:
        self._stopwatch.__exit__()
        allowance.solves -= 1
        if self._bar is not None:
            self._bar.close()

    def __call__(self, record: Any, _: object) -> None:
        log.debug(
            "Iteration %d: f = %.12g, optimality %.2e.", record.nit, record.fun, record.optimality
        )
        if self.printer is not None:
            with nullcontext() if self._bar is None else self._bar.external_write_mode():
                self.printer(record)
        if self._bar is not None:
            self._show(record.nit, record.fun, record.optimality, self._share_done(record))

    def finish(self, result: Any) -> None:
        """Gives the result its `timings`, and shows how it ended."""
        result["timings"] = self._stopwatch.seconds()
        if self._bar is not None:
            value = result.get("cost", result["fun"])
            self._show(result["nit"], value, result["optimality"], float(result["success"]))
            self._bar.set_description_str(str(result["outcome"]), refresh=False)
            self._bar.close()
        log.info("%s: %s after %d iterations. %s", *map(result.get, _LOGGED))
        if self.summary:
            print(f"\n{report(result)}" if self.printer else report(result), flush=True)

    def _show(self, nit: int, value: float, optimality: float, share: float) -> None:
        assert self._bar is not None
        text = f"iteration {nit}, f = {value:.8g}, optimality {optimality:.1e}"
        self._bar.set_postfix_str(text, refresh=not self._bar.n)
        self._bar.update(max(min(share, 1.0) - self._bar.n, 0.0))

    def _share_done(self, record: Any) -> float:
        """An estimate: of the decades that the optimality must fall, or of a limit."""
        limits, now = self.limits, record.optimality
        self._worst = max(self._worst, now if now < math.inf else 0.0)
        goal = self.goal or USUAL_FALL * self._worst
        fallen = 0.0
        if 0 < goal < self._worst and 0 < now < self._worst:
            fallen = math.log(self._worst / now) / math.log(self._worst / goal)
        spent = record.nit / (limits.maxiter or 1), limits.elapsed() / (limits.time_limit or 1)
        return float(min(max(fallen, *spent), 0.99))


_LOGGED = "method", "outcome", "nit", "message"


def _new_bar() -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # A notebook without widgets gets a bar of text.
        from tqdm.auto import tqdm

    layout = "{desc} {percentage:3.0f}%|{bar}| {elapsed}{postfix}"
    # Left to itself, tqdm shows nothing on a terminal that reports no size.
    columns, rows = shutil.get_terminal_size()
    size = {"ncols": min(columns - 1, WIDEST), "nrows": rows} if sys.stderr.isatty() else {}
    return tqdm(total=1.0, desc="solving", bar_format=layout, miniters=0, **size)
