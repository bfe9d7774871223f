"""Runs the named benchmarks, or all of them, and prints a Markdown table."""

import argparse
import os
import platform
from importlib.metadata import version

from benchmarks import descent, startup
from benchmarks.harness import HEADER

BENCHMARKS = {
    benchmark.__name__: benchmark for module in (descent, startup) for benchmark in module.ALL
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(BENCHMARKS))
    names = parser.parse_args().names or list(BENCHMARKS)
    if unknown := [name for name in names if name not in BENCHMARKS]:
        parser.error(f"no benchmark is called {unknown[0]}")

    versions = ", ".join(f"{name} {version(name)}" for name in ("numpy", "scipy", "numba", "pyamg"))
    print(f"{os.cpu_count()} cores, Python {platform.python_version()}, {versions}\n\n{HEADER}")
    for name in names:
        for row in BENCHMARKS[name]():
            print(row, flush=True)


if __name__ == "__main__":
    main()
