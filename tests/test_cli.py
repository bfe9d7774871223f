import csv
import json
from pathlib import Path

import pytest

from largeopt.cli import main

BAKERY = (Path(__file__).parents[1] / "examples" / "bakery.mps").read_text()


def test_demo(capsys):
    assert main(["demo", "--side", "40"]) == 0
    printed = capsys.readouterr().out
    assert "1,600 unknowns" in printed
    assert "outcome: converged" in printed


def test_the_demo_draws_and_shows_a_bar_on_a_terminal(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    assert main(["demo", "--side", "40", "--plot", str(tmp_path / "demo.png")]) == 0
    assert (tmp_path / "demo.png").read_bytes().startswith(b"\x89PNG")
    assert "converged 100%" in capsys.readouterr().err


def test_a_bad_argument_is_named(capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["demo", "--side", "0"])
    assert "--side: expected a positive integer" in capsys.readouterr().err


@pytest.fixture
def solve(tmp_path):
    def solve(text, *arguments):
        (tmp_path / "model.mps").write_text(text)
        return main(["solve", str(tmp_path / "model.mps"), *map(str, arguments)])

    return solve


def test_solve_prints_and_writes_json(solve, tmp_path, capsys):
    assert solve(BAKERY, "--output", tmp_path / "plan.json") == 0
    printed = capsys.readouterr().out
    for part in ("3 rows, 3 columns, 8 nonzeros", "primal", "outcome: converged"):
        assert part in printed
    plan = json.loads((tmp_path / "plan.json").read_text())
    assert plan["objective"] == pytest.approx(391.5)
    assert plan["columns"]["BREAD"]["value"] == pytest.approx(8.5)
    assert plan["rows"]["OVEN"]["dual"] == pytest.approx(6)


def test_csv_keeps_names_as_text(solve, tmp_path):
    solve(BAKERY.replace("CAKE", '=A,"'), "-q", "-o", tmp_path / "plan.csv")
    with (tmp_path / "plan.csv").open(newline="") as file:
        values = {line["name"]: float(line["value"]) for line in csv.DictReader(file)}
    assert values["'=A,\""] == pytest.approx(5)


@pytest.mark.parametrize(
    ("text", "arguments", "code"),
    [
        (BAKERY.replace("100", "1"), [], 3),
        (BAKERY.replace(" L  ", " G  ").replace(" UP ", " LO "), [], 4),
        (BAKERY, ["--time-limit", "0"], 5),
        (BAKERY[:-20], [], 2),
        (BAKERY.replace(" UP ", " UI "), [], 2),
        (BAKERY.replace(" UP ", " UI "), ["--relax"], 0),
    ],
    ids=["infeasible", "unbounded", "time limit", "truncated", "integer", "relaxed"],
)
def test_exit_codes(solve, text, arguments, code):
    assert solve(text, *arguments) == code


def test_a_missing_file_is_named(capsys):
    assert main(["solve", "nowhere.mps"]) == 2
    assert "nowhere.mps" in capsys.readouterr().err


def test_a_vertex_on_request(solve, tmp_path, capsys):
    assert solve(BAKERY, "--vertex", "-o", tmp_path / "plan.json") == 0
    assert "Optimal at a vertex" in capsys.readouterr().out
    assert json.loads((tmp_path / "plan.json").read_text())["columns"]["BREAD"] == {
        "value": 8.5,
        "dual": 0,
        "basis": "basic",
    }


def test_an_infeasible_model_prints_its_conflict(solve, capsys):
    assert solve(BAKERY.replace("100", "1"), "-q") == 3
    assert "cannot all hold, though" in capsys.readouterr().out.partition("time:")[2]
