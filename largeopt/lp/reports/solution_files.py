"""A solution by name, as CSV or JSON. docs/topics/files.md gives the layouts."""

import csv
import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np

from largeopt.core.files import replacing
from largeopt.core.outcome import Outcome
from largeopt.lp.program import Program, column_names, row_names

Fields = Mapping[str, Any]
Entry = dict[str, Any]

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "'")


def write_solution(program: Program, fields: Fields, path: Path) -> None:
    x, outcome, proof = fields["x"], fields["outcome"], fields["certificate"]
    ray, farkas = (proof, None) if outcome == Outcome.unbounded else (None, proof)
    columns = _entries(column_names(program), x, fields["column_dual"], ray)
    rows = _entries(row_names(program), program.A @ x, fields["row_dual"], farkas)
    if fields["basis"] is not None:
        for entry, status in zip(
            columns + rows, np.concatenate(fields["basis"]).tolist(), strict=True
        ):
            entry["basis"] = status
    write = _write_json if path.suffix.lower() == ".json" else _write_csv
    with replacing(path) as temporary, temporary.open("w", encoding="utf-8", newline="") as file:
        write(file, fields, columns, rows)


def _entries(names: list[str], values: Any, duals: Any, certificate: Any) -> list[Entry]:
    table = {"name": names, "value": values.tolist(), "dual": duals.tolist()}
    if certificate is not None:
        table["certificate"] = certificate.tolist()
    return [dict(zip(table, entry, strict=True)) for entry in zip(*table.values(), strict=True)]


def _write_json(file: IO[str], fields: Fields, columns: list[Entry], rows: list[Entry]) -> None:
    summary = {key: fields[key] for key in ("outcome", "message", "nit", "time")}
    for key, number in (("objective", fields["fun"]), ("optimality", fields["optimality"])):
        summary[key] = number if math.isfinite(number) else None
    for key, entries in (("columns", columns), ("rows", rows)):
        summary[key] = {entry.pop("name"): entry for entry in entries}
    json.dump(summary, file, ensure_ascii=False, indent=1)
    file.write("\n")


def _write_csv(file: IO[str], fields: Fields, columns: list[Entry], rows: list[Entry]) -> None:
    headings = ["kind", "name", "value", "dual", "certificate"]
    writer = csv.DictWriter(file, headings if fields["basis"] is None else [*headings, "basis"])
    writer.writeheader()
    writer.writerow({"kind": "objective", "name": fields["outcome"], "value": fields["fun"]})
    for kind, entries in (("column", columns), ("row", rows)):
        writer.writerows(
            entry | {"kind": kind, "name": _as_text(entry["name"])} for entry in entries
        )


def _as_text(name: str) -> str:
    """A spreadsheet would run a name that starts like a formula."""
    return f"'{name}" if name.startswith(_FORMULA_STARTS) else name
