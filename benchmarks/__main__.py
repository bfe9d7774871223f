"""Runs the named benchmarks, or all of them, and writes their rows into docs/benchmarks.md."""

import argparse

from benchmarks import (
    assimilation,
    data,
    descent,
    fits,
    long_runs,
    matrix_free,
    modelling,
    nonlinear,
    operators,
    page,
    penalties,
    programs,
    ranks,
    rescaled,
    results,
    startup,
    tenfold,
    uncertainty,
    vertices,
)
from benchmarks.cutest import race
from benchmarks.meshes import race as meshes
from benchmarks.tao import race as tao

MODULES = (
    descent,
    meshes,
    tao,
    operators,
    startup,
    race,
    rescaled,
    fits,
    penalties,
    programs,
    vertices,
    matrix_free,
    modelling,
    nonlinear,
    assimilation,
    uncertainty,
    long_runs,
    ranks,
    tenfold,
)
NEED_DATA = [each for module in MODULES for each in getattr(module, "NEED_DATA", ())]
BENCHMARKS = {benchmark.__name__: benchmark for module in MODULES for benchmark in module.ALL}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(BENCHMARKS))
    names = parser.parse_args().names or list(BENCHMARKS)
    if unknown := [name for name in names if name not in BENCHMARKS]:
        parser.error(f"no benchmark is called {unknown[0]}")

    machine, commit = results.machine(), results.commit()
    print(f"{machine}; commit {commit}\n\n{page.HEADER}")
    for name in names:
        if BENCHMARKS[name] in NEED_DATA and not data.FOLDER.is_dir():
            print(f"{name} is skipped, as {data.ABSENT}")
            continue
        rows = []
        for row in BENCHMARKS[name]():
            rows.append(row)
            print(row, flush=True)
        if rows:
            results.save(results.load() | {name: results.Measured(machine, commit, rows)})
            page.write(MODULES, results.load())


if __name__ == "__main__":
    main()
