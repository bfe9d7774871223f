"""Runs the named benchmarks, or all of them, and prints a Markdown table."""

import argparse
import os
import platform
from importlib.metadata import distributions

from benchmarks import assimilation, data, descent, fits, long_runs, nonlinear, programs, startup
from benchmarks.harness import HEADER, Row

PACKAGES = "numpy", "scipy", "numba", "pyamg", "rslab", "scikit-sparse", "highspy", "piqp"
NEED_DATA = *fits.NEED_DATA, *programs.NEED_DATA
BENCHMARKS = {
    benchmark.__name__: benchmark
    for benchmark in (
        *descent.ALL,
        *startup.ALL,
        *fits.ALL,
        *NEED_DATA,
        *programs.ALL,
        *nonlinear.ALL,
        *assimilation.ALL,
        *long_runs.ALL,
    )
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(BENCHMARKS))
    names = parser.parse_args().names or list(BENCHMARKS)
    if unknown := [name for name in names if name not in BENCHMARKS]:
        parser.error(f"no benchmark is called {unknown[0]}")

    installed = {package.name: package.version for package in distributions()}
    versions = ", ".join(f"{name} {installed[name]}" for name in PACKAGES if name in installed)
    print(f"{os.cpu_count()} cores, Python {platform.python_version()}, {versions}\n\n{HEADER}")
    for name in names:
        if BENCHMARKS[name] in NEED_DATA and not data.FOLDER.is_dir():
            print(Row(name, f"skipped, as {data.ABSENT}"))
            continue
        for row in BENCHMARKS[name]():
            print(row, flush=True)


if __name__ == "__main__":
    main()
