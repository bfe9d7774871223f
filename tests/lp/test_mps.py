import bz2
import gzip
import lzma
import re
import warnings
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import largeopt as lo
from tests.lp.generators import random_program

BAKERY = (Path(__file__).parents[2] / "examples" / "bakery.mps").read_text()
INF = np.inf


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    return tmp_path_factory.mktemp("mps") / "model.mps"


@pytest.fixture(scope="module")
def read(file):
    def read(content, **settings):
        file.write_bytes(content.encode() if isinstance(content, str) else content)
        return lo.read_mps(file, **settings)

    return read


def numbers(p):
    vectors = p.c, p.A.toarray(), p.row_lower, p.row_upper, p.lower, p.upper
    quadratic = None if p.Q is None else p.Q.toarray().tolist()
    return [v.tolist() for v in vectors], quadratic, p.offset, p.sense


def with_sections(sections):
    return f"NAME\nROWS\n N obj\n E e\nCOLUMNS\n x obj 1 e 1\n y e 2\n{sections}\nENDATA\n"


def test_the_example(read):
    vectors = [12, 9, 20], [[4, 2, 3], [1, 1, 2], [1, 1, 0]], [-INF, -INF, 10], [100, 44, 40]
    assert numbers(read(BAKERY)) == ([*vectors, [0, 0, 0], [INF, INF, 5]], None, -40, "max")


SAVED_AS = {
    "gzip": gzip.compress(BAKERY.encode()),
    "bzip2": bz2.compress(BAKERY.encode()),
    "xz": lzma.compress(BAKERY.encode()),
    "CRLF": BAKERY.replace("\n", "\r\n"),
    "CR": BAKERY.replace("\n", "\r"),
    "mark": BAKERY.encode("utf-8-sig"),
    "UTF-16": BAKERY.encode("utf-16"),
    "UTF-16 without a mark": BAKERY.encode("utf-16-be"),
    "Latin-1": BAKERY.replace("CAKE", "GÂTE").encode("latin-1"),
    "tabs": re.sub(" +", "\t", BAKERY),
    "lower case": BAKERY.lower(),
    "blank lines and comments": BAKERY.replace("\n", "\n\n* a note\n  \n"),
    "Fortran exponents": BAKERY.replace("100", "1D2"),
    "spaces in names": BAKERY.replace("BREAD", "BR AD").replace("FLOUR", "F O R"),
    "no set names": re.sub("(?<= )(RHS|RNG|BND)", "   ", BAKERY),
    "sense on one line": BAKERY.replace("OBJSENSE\n   ", "OBJSENSE"),
    "a further N row": BAKERY.replace(" L  OVEN", " N  SPARE\n L  OVEN"),
    "no last newline": BAKERY.rstrip(),
}


@pytest.mark.parametrize("way", SAVED_AS)
def test_a_file_reads_the_same_however_it_was_saved(read, way):
    assert numbers(read(SAVED_AS[way])) == numbers(read(BAKERY))


@pytest.mark.parametrize(
    ("kind", "width", "expected"),
    [("E", 2, (5, 7)), ("E", -2, (3, 5)), ("L", -2, (3, 5)), ("G", -2, (5, 7)), ("G", 0, (5, 5))],
)
def test_ranges(read, kind, width, expected):
    p = read(with_sections(f"RHS\n r e 5\nRANGES\n r e {width}").replace(" E e", f" {kind} e"))
    assert (p.row_lower[0], p.row_upper[0]) == expected


@pytest.mark.parametrize(
    ("lines", "expected"),
    [
        ("LO b x -1", (-1, INF)),
        ("UP b x 1e30", (0, INF)),
        ("FX b x 2", (2, 2)),
        ("FR b x", (-INF, INF)),
        ("MI b x\n UP b x -3", (-INF, -3)),
        ("UP b x 1\n PL b x", (0, INF)),
        ("BV b x", (0, 1)),
        ("LI b x 2\n UI b x 4", (2, 4)),
        ("LO b x 2\n SC b x 4", (0, 4)),
    ],
)
def test_bounds(read, lines, expected):
    p = read(with_sections(f"BOUNDS\n {lines}"), relax=True)
    assert (p.lower[0], p.upper[0]) == expected


def test_a_negative_upper_bound_frees_the_lower_one(read):
    with pytest.warns(UserWarning, match="negative upper bound"):
        assert read(with_sections("BOUNDS\n UP b x -3")).lower[0] == -INF


@pytest.mark.parametrize("section", ["QUADOBJ\n x y 1", "QMATRIX\n x y 1\n y x 1"])
def test_the_two_ways_to_give_q(read, section):
    assert read(with_sections(f"{section}\n x x 4")).Q.toarray().tolist() == [[4, 1], [1, 0]]


def test_an_integer_column_with_no_bounds_is_binary(read):
    text = with_sections("").replace(" y e 2", " m 'MARKER' 'INTORG'\n y e 2\n m 'MARKER' 'INTEND'")
    assert read(text, relax=True).upper.tolist() == [INF, 1]
    with pytest.raises(lo.MpsError, match=r"line 7: .*integer"):
        read(text)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (BAKERY.replace("ENDATA", ""), "truncated"),
        (SAVED_AS["gzip"][:-12], "truncated"),
        ("", "no model"),
        ("a,b\n1,2\n", "line 1: .*Is this an MPS file"),
        (BAKERY.replace("100", "1O0"), "line 19: '1O0' is not a number"),
        (BAKERY.replace("12 ", "nan"), "line 12: .*nan"),
        (BAKERY.replace("CAKE      OVEN", "CAKE      HOB "), "line 17: row 'HOB' is not in ROWS"),
        (with_sections("BOUNDS\n SC b x 4"), "line 9: .*semi-continuous"),
        (with_sections("SOS\n S1 SOS s"), "line 9: .*SOS"),
        (with_sections("QCMATRIX e\n x x 1"), "line 8: .*quadratic constraints"),
        (gzip.compress(b"NAME\n" + b"x" * 10**7), "line 2: a line has over 65,536"),
    ],
    ids=lambda value: value if isinstance(value, str) and 0 < len(value) < 45 else "file",
)
def test_an_error_has_its_line_and_cause(read, content, message):
    with pytest.raises(lo.MpsError, match=message):
        read(content)


def test_the_limit_on_expanded_size(read):
    with pytest.raises(lo.MpsError, match="expands to over 1,000,000"):
        read(gzip.compress(b"\n" * 10**7), max_size=1e6)


@pytest.mark.parametrize("suffix", ["", ".gz", ".bz2", ".xz"])
def test_a_written_model_comes_back(tmp_path, suffix):
    for seed in range(40):
        program, path = random_program(seed, quadratic=seed % 2), tmp_path / f"model.mps{suffix}"
        program.c = program.c / 3
        lo.write_mps(program, path)
        assert numbers(lo.read_mps(path)) == numbers(program)


KEYWORDS = st.sampled_from(
    ["RHS", "BND", "RNG", "COST", "MARKER", "'MARKER'", "ENDATA", "1", "inf"]
)
NAMES = st.lists(KEYWORDS | st.text("a1 *$'é", min_size=1, max_size=4), min_size=2, max_size=2)


@settings(max_examples=300)
@given(NAMES, NAMES)
def test_names_come_back_or_are_refused(file, rows, columns):
    names = {"row_names": rows, "column_names": columns}
    program = lo.Program(
        [1 / 3, 2], np.ones((2, 2)), 1, 2, [-INF, 1], [INF, 5], Q=np.eye(2), **names
    )
    file.write_text("old")
    try:
        lo.write_mps(program, file)
    except ValueError:
        assert file.read_text() == "old"
        assert any(len(set(n)) < 2 or any(a != a.strip() for a in n) for n in (rows, columns))
    else:
        back = lo.read_mps(file)
        assert (back.row_names, back.column_names) == (rows, columns)
        assert numbers(back) == numbers(program)


@settings(max_examples=500)
@given(
    st.sampled_from([BAKERY.encode(), *(v for v in SAVED_AS.values() if isinstance(v, bytes))]),
    st.floats(0, 1),
    st.integers(0, 40),
    st.binary(max_size=3)
    | st.sampled_from([b"\n", b" ", b"1e999", b"-inf", b"\nRHS\n", b"\nROWS\n"]),
)
def test_a_damaged_file_is_an_error_or_a_model(read, content, where, cut, insert):
    at = int(where * len(content))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        try:
            program = read(content[:at] + insert + content[at + cut :])
        except lo.MpsError as error:
            message = str(error)
        else:
            assert lo.solve(program).outcome in ("converged", "infeasible", "unbounded")
            return
    assert "model.mps" in message


PLAIN = "NAME t\nROWS\n N c\n G r\nCOLUMNS\n x c -1 r 1\n y c -2 r 1\nRHS\n b r 4\nENDATA\n"


@pytest.mark.parametrize(
    "text", ["*SENSE:Maximize\n" + PLAIN, PLAIN.replace("ROWS", " OBJSENSE MAX\nROWS")]
)
def test_other_ways_to_maximise(tmp_path, text):
    (tmp_path / "model").write_text(text)
    assert lo.read_mps(tmp_path / "model").sense == "max"


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (PLAIN.replace("ROWS", "OBJSENSE\nROWS"), "line 3: OBJSENSE"),
        (PLAIN + PLAIN, "line 12: a second model"),
        ("ENDATA\n", "no model"),
        (PLAIN.replace("r 4", "r 1e30"), "line 9: row 'r'"),
        (PLAIN.replace("ENDATA", "BOUNDS\n UP b y\nENDATA"), "line 11: .* a value"),
    ],
)
def test_what_is_not_one_whole_model(tmp_path, text, cause):
    (tmp_path / "model").write_text(text)
    with pytest.raises(lo.MpsError, match=cause):
        lo.read_mps(tmp_path / "model")


@pytest.mark.parametrize("section", ["QUADOBJ\n x y 1\n y x 1", "QMATRIX\n x y 1"])
def test_the_wrong_triangles_get_a_warning(tmp_path, section):
    (tmp_path / "model").write_text(PLAIN.replace("ENDATA", f"{section}\nENDATA"))
    with pytest.warns(UserWarning, match=section[:7]):
        lo.read_mps(tmp_path / "model")


def test_lazy_constraints_and_user_cuts_are_rows(tmp_path):
    text = (
        "NAME\nROWS\n N cost\nUSERCUTS\n L cut\nLAZYCONS\n G lazy\nCOLUMNS\n x cost 1 cut 2\n"
        " x lazy 3\nRHS\n R cut 8 lazy 6\nENDATA\n"
    )
    (path := tmp_path / "model.mps").write_text(text)
    p = lo.read_mps(path)
    assert (p.row_names, p.row_upper[0], p.row_lower[1]) == (["cut", "lazy"], 8, 6)
    path.write_text(text.replace(" N cost", " N cost 2 1 0 0\n N risk 1 1 0 0"))
    with pytest.raises(lo.MpsError, match="line 3: the model has several objectives"):
        lo.read_mps(path)
