"""The public test sets, which live outside the project."""

import csv
import os
import warnings
from pathlib import Path

import largeopt as lo

FOLDER = Path(os.environ.get("LARGEOPT_DATA") or Path(__file__).parents[2] / "shared" / "data")
ABSENT = "the public test data is absent: set LARGEOPT_DATA to its folder"


def files(collection: str) -> dict[str, Path]:
    paths = sorted((FOLDER / collection).glob("*.[mq]ps*"))
    return {path.name.split(".")[0]: path for path in paths}


def read(path: Path) -> lo.Program:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return lo.read_mps(path)


def optimum(collection: str, name: str, program: lo.Program) -> float:
    """The published value. Only the QPs' values include the constant."""
    with (FOLDER / collection / "optimal.csv").open() as table:
        values = {row["name"]: float(row["objective"]) for row in csv.DictReader(table)}
    value = values["standata" if name == "standgub" else name]
    return value + (program.offset if program.Q is None else 0.0)
