"""The CPLEX LP format."""

import bz2
import gzip
import lzma

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import largeopt as lo
from largeopt.cli import main
from tests.lp.generators import random_program

INF = np.inf
TYPED = r"""\ A model, as a person might type it
Maximize
 profit: 3x + 2.5 y - z + 1e1 + [ - 2 x^2 + 2 x * y - 4 y ^ 2 ] / 2
Subject To
 labour: x + y + x <= 14   \ A column may come twice.
 2 * y - z
     >= -1.5e0
 band: -2 <= x - z =< 8
 gen + 1 = 3
Bounds
 x <= 6
 -inf <= y <= 5
 z free
 1 <= gen
End
"""


@pytest.fixture(autouse=True, params=["word by word", "in bulk"])
def each_way(request, monkeypatch):
    if request.param == "in bulk":
        monkeypatch.setattr("largeopt.lp.cplex.regular.SHORTEST", 1)


def read(tmp_path, content, **keywords):
    path = tmp_path / "model.lp"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return lo.read_lp(path, **keywords)


def numbers(p):
    quadratic = None if p.Q is None else p.Q.toarray().tolist()
    vectors = p.c, p.A.toarray(), p.row_lower, p.row_upper, p.lower, p.upper
    return [v.tolist() for v in vectors], quadratic, p.offset, p.sense


def test_a_typed_model(tmp_path):
    p = read(tmp_path, TYPED)
    known = lo.Program(
        [3, 2.5, -1, 0],
        [[2, 1, 0, 0], [0, 2, -1, 0], [1, 0, -1, 0], [0, 0, 0, 1]],
        [-INF, -1.5, -2, 2],
        [14, INF, 8, 2],
        [0, -INF, -INF, 1],
        [6, 5, INF, INF],
        Q=np.pad([[-2, 1], [1, -4]], (0, 2)),
        offset=10,
        sense="max",
    )
    assert numbers(p) == numbers(known)
    assert (p.column_names, p.row_names) == (["x", "y", "z", "gen"], ["labour", "R1", "band", "R3"])


@pytest.mark.parametrize(
    "content",
    [
        *(TYPED.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")),
        *(packer.compress(TYPED.encode()) for packer in (gzip, bz2, lzma)),
        *(TYPED.replace("\n", end) for end in ("\r\n", "\r", "\n\n", " \t\n", " \\ end\n")),
        TYPED.replace("person", "pérson").encode("latin-1"),
        TYPED.replace("^2", "²").replace(" * ", "×").replace("- z", "+ -1 z\u200b"),
        TYPED.upper(),
        TYPED.lower(),
        TYPED.rstrip() + "\x1a",
        TYPED.replace("\n ", "\n"),
        TYPED.replace("\n", "\n\t"),
        TYPED.replace(" + ", "\u00a0+\u00a0").replace(" - ", " − ").replace("<=", "≤"),
        TYPED.replace("Maximize\n", "max: ").replace("Subject To\n", "s.t. "),
        TYPED.replace("Subject To", "Subject To:").replace("Bounds", "Bounds:"),
        TYPED.replace("Bounds", "\\* A remark\nBounds\nover lines *\\\nBounds"),
        TYPED.replace(" band", "Lazy Constraints\n band").replace("End", "bin\ngen\nsemi\nend"),
        TYPED.replace("3x", "3x" + " + 0 x" * 20_000),
    ],
    ids=lambda _: "",
)
def test_it_reads_the_same_however_it_was_saved(tmp_path, content):
    assert numbers(read(tmp_path, content)) == numbers(read(tmp_path, TYPED))


def test_names_as_gurobi_writes_them(tmp_path):
    text = "Minimize\n x[a,-1] + y/z\nSubject To\n c[0]: x[a,-1] + 2 y/z > 1\nBounds\nEnd"
    p = read(tmp_path, text)
    assert (p.column_names, p.row_names) == (["x[a,-1]", "y/z"], ["c[0]"])


@pytest.mark.parametrize(
    ("old", "new", "line", "cause"),
    [
        ("Maximize", "Optimise", 2, "expected Minimize or Maximize"),
        ("Maximize", "Maximize multi-objectives", 2, "several objectives"),
        ("Subject To", " other: x + y\nSubject To", 4, "several objectives"),
        ("Subject To", "Minimize\n x\nSubject To", 4, "several objectives"),
        ("Subject To\n", "", 4, "Subject To"),
        ("2.5 y", "2,5 y", 3, "got ',5 y"),
        ("2.5 y", "1e999 y", 3, "too large"),
        ("2.5 y", "x * y", 3, "product of columns"),
        ("] / 2", "", 3, "expected ]"),
        ("<= 14", "<= 2 z", 5, "belong on the left"),
        ("<= 14", "<= z", 5, "expected a number"),
        ("<= 14", "<= 1,5", 5, "must end with its number"),
        ("<= 14", ">= inf", 5, "no value can meet"),
        ("x + y + x", "x y", 5, "expected +, -"),
        ("x + y + x", "x + [ y ^ 2 ]", 5, "quadratic constraints"),
        ("x + y + x", "z = 1 -> x", 5, "indicator"),
        ("=< 8", ">= 8", 8, "one way"),
        ("gen + 1 = 3", "x + y", 9, "has no <="),
        ("z free", "z fre", 13, "expected a bound"),
        ("Bounds", "Bonds", 11, "expected +, -"),
        ("End", "General Constraints\n g: x = MAX ( y , z )\nEnd", 16, "not supported"),
        ("End", "Generals\n x\nEnd", 16, "integer column 'x'"),
        ("End", "SOS\n s: S1 :: x:1 y:2\nEnd", 16, "SOS"),
        ("End", "End\n last: x <= 1", 16, "goes on after End"),
        ("gen + 1 = 3", "4 >= x + y\n - x >= -3", 9, "not clear where the row ends"),
        ("band: -2 <= x - z =< 8", "band: -2 <= x\n c: z <= 1", 8, "starts with its number"),
        ("band:", "my band:", 8, "label"),
        ("End", "Generals\ngen\nEnd", 16, "integer column 'gen'"),
        ("End", "", 14, "truncated"),
        ("End", "End\nBounds\n x <= 1", 16, "goes on after End"),
    ],
)
def test_a_fault_is_named_with_its_line(tmp_path, old, new, line, cause):
    with pytest.raises(lo.LpError) as caught:
        read(tmp_path, TYPED.replace(old, new))
    assert cause in caught.value.cause
    assert caught.value.line == line


def test_the_relaxation(tmp_path):
    text = TYPED.replace("End", "General\n z\nBinaries\n x b\nSemi-Continuous\n gen\nEnd")
    p = read(tmp_path, text, relax=True)
    assert (p.lower.tolist(), p.upper.tolist()) == ([0, -INF, -INF, 0, 0], [1, 5, INF, INF, 1])


@pytest.mark.parametrize("typed", ["2(x + y)", "x/2", "x + y;", "$3x", "x,y"])
def test_algebra_gets_a_warning(tmp_path, typed):
    with pytest.warns(UserWarning, match="read as the name of one column"):
        read(tmp_path, TYPED.replace("x + y + x", typed))


def test_a_bound_in_the_wrong_case_gets_a_warning(tmp_path):
    with pytest.warns(UserWarning, match="'X' is in no row"):
        read(tmp_path, TYPED.replace("x <= 6", "X <= 6"))


def test_regular_rows_read_as_any_others(tmp_path, monkeypatch):
    lo.write_lp(program := lo.problems.capacity_planning(10, 3), tmp_path / "model.lp")
    monkeypatch.setattr("largeopt.lp.cplex.parser.BATCH", 200)
    text = (tmp_path / "model.lp").read_text()
    for content in text, text.replace(" + 1 C7 ", "+C7"), text.replace("- ", "-"):
        assert numbers(read(tmp_path, content)) == numbers(program)


def test_limits_and_warnings(tmp_path):
    with pytest.raises(lo.LpError, match="max_size"):
        read(tmp_path, gzip.compress(TYPED.encode() + b" " * 10**6), max_size=1e5)
    with pytest.raises(lo.LpError, match="no model"):
        read(tmp_path, "\\ nothing\n")
    with pytest.raises(lo.LpError, match="lp_solve"):
        read(tmp_path, "max: 3x + 2y;\nc1: x + y <= 4;\n")
    with pytest.warns(UserWarning, match="negative upper bound"):
        read(tmp_path, TYPED.replace("x <= 6", "x <= -6"))


@pytest.mark.parametrize("seed", range(40))
def test_what_is_written_reads_back(tmp_path, seed):
    program, path = random_program(seed, seed % 2), tmp_path / "model.lp.gz"
    lo.write_lp(program, path)
    assert numbers(lo.read_lp(path)) == numbers(program)


AWKWARD = ["1", "e5", "E", "inf", "End", "st", "free", "a b", "a_b", "x[1]", "obj", "", "\\", "é"]


@settings(derandomize=True, max_examples=60, deadline=None)
@given(
    st.lists(st.sampled_from(AWKWARD) | st.text(max_size=4), min_size=1, max_size=6, unique=True)
)
def test_any_names_come_back(tmp_path_factory, names):
    n, path = len(names), tmp_path_factory.mktemp("names") / "model.lp"
    program = lo.Program(np.ones(n), np.eye(n), 1, 2, 1, row_names=names, column_names=names)
    lo.write_lp(program, path)
    back = lo.read_lp(path)
    assert (back.row_names, back.column_names, numbers(back)) == (names, names, numbers(program))


@pytest.mark.parametrize("seed", range(30))
def test_highs_reads_ours_and_we_read_its(tmp_path, seed):
    pytest.importorskip("highspy")
    from benchmarks.lp_peers import quiet_highs

    program, peer = random_program(seed, seed % 3 == 0), quiet_highs()
    program.column_names = AWKWARD[: program.c.size]
    lo.write_lp(program, tmp_path / "ours.lp")
    assert peer.readModel(str(tmp_path / "ours.lp")).name != "kError"
    peer.writeModel(str(tmp_path / "theirs.lp"))
    known, result = lo.solve(program), lo.solve(lo.read_lp(tmp_path / "theirs.lp"))
    assert result.outcome == known.outcome
    assert not known.success or result.fun == pytest.approx(known.fun, abs=1e-6)


def test_the_command_tells_the_format_from_the_content(tmp_path, capsys):
    (tmp_path / "typed.mps").write_bytes(gzip.compress(TYPED.encode("utf-16")))
    lo.write_mps(read(tmp_path, TYPED), tmp_path / "written.lp")
    for name in "typed.mps", "written.lp":
        assert main(["solve", str(tmp_path / name)]) == 0
    (tmp_path / "bad.lp").write_text(TYPED.replace("Maximize", "Optimise"))
    assert main(["solve", str(tmp_path / "bad.lp")]) == 2
    assert "line 2: expected Minimize" in capsys.readouterr().err
