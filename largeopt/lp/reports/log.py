"""The record of an LP or QP solve, and the table that is printed from it."""

from typing import NamedTuple


class Record(NamedTuple):
    """One iterate. Its errors are relative, in the presolved and scaled model."""

    nit: int
    phase: str  # "optimum", "feasibility" or "ray"; or "simplex", "crossover" or "pdhg"
    fun: float
    optimality: float  # the largest of the three errors
    primal: float
    dual: float
    gap: float
    step: float  # the shorter of the primal and the dual step, or a count of steps; zero at a start
    time: float


_TITLES = {
    "optimum": "Seeking the optimum",
    "feasibility": "Seeking a feasible point, or a proof that there is none",
    "ray": "Seeking a ray along which the objective is unbounded",
    "simplex": "Pivoting to an optimal vertex",
    "crossover": "Crossing over to a vertex",
    "pdhg": "Seeking the optimum by PDHG",
    "pdhg feasibility": "Seeking a feasible point by PDHG",
}
# Where a record stands for many steps, it counts them.
_COUNTED = {
    "simplex": "pivots",
    "crossover": "pivots",
    "pdhg": "steps",
    "pdhg feasibility": "steps",
}


class Printer:
    """Prints a line for each record, under a heading for each run."""

    _phase = ""

    def __call__(self, record: Record) -> None:
        is_counted = record.phase in _COUNTED
        if record.phase != self._phase or not (record.step or is_counted):
            step = _COUNTED.get(record.phase, "step").rjust(6)
            print(f"\n{_TITLES[record.phase]}")
            print(
                f"{'iter':>6} {'objective':>18} {'primal':>9} {'dual':>9} {'gap':>9} {step} time/s"
            )
        self._phase = record.phase
        step = f"{record.step:6.{0 if is_counted else 3}f}" if record.step else " " * 6
        print(
            f"{record.nit:6d} {record.fun:18.10e} {record.primal:9.2e} {record.dual:9.2e} "
            f"{record.gap:9.2e} {step} {record.time:6.2f}",
            flush=True,
        )
