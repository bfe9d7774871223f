"""The code in the manual runs, and prints what the manual says.

A block of `text` is what the Python before it prints. So is one of `none`, but for its counts and
times, which vary with the machine.
"""

import re
import shlex
import subprocess
import sys
import tomllib
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

from tests.launch import on_ranks

ROOT = Path(__file__).parents[2]
FOLDERS = "", "docs", "docs/tutorials", "docs/guides", "docs/topics"
PAGES = {
    page.relative_to(ROOT).as_posix(): page.read_text(encoding="utf-8")
    for folder in FOLDERS
    for page in sorted((ROOT / folder).glob("*.md"))
}
MILLION = "## Go to a million unknowns"
ON_RANKS = [name for name, text in PAGES.items() if "import MPI" in text]


def blocks(text, *languages):
    found = re.findall(r"^```(\S*).*\n((?:.*\n)*?)```$", text, re.MULTILINE)
    return [(language, code) for language, code in found if language in languages or not languages]


def script(text):
    return "\n".join(code for _, code in blocks(text, "python"))


def first_words(output):
    return re.findall(r"\b[a-z]+\b", output.partition("\n")[0])


def follow(text, capsys):
    """As a reader would, with Python in one session and each command in the same folder."""
    names, printed = {}, ""
    for language, code in blocks(text, "python", "text", "none", "sh"):
        if language == "python":
            exec(code, names)
            printed = capsys.readouterr().out
        elif language == "text":
            assert printed.split() == code.split()
        elif language == "none":
            assert first_words(printed) == first_words(code)
        elif code.startswith("largeopt "):
            subprocess.run([sys.executable, "-m", *shlex.split(code)], check=True)
            capsys.readouterr()
    plt.close("all")


@pytest.mark.filterwarnings("ignore::FutureWarning")  # PyPSA warns of its own next release.
@pytest.mark.parametrize("name", [name for name in PAGES if name not in ON_RANKS])
def test_a_page_runs(name, monkeypatch, tmp_path, capsys):
    monkeypatch.chdir(tmp_path)
    follow(PAGES[name].partition(MILLION)[0], capsys)


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name, text in PAGES.items() if MILLION in text])
def test_a_tutorial_goes_on_to_a_million_unknowns(name, monkeypatch, tmp_path, capsys):
    monkeypatch.chdir(tmp_path)
    follow(PAGES[name], capsys)


@pytest.mark.slow
@pytest.mark.parametrize("name", ON_RANKS)
def test_a_page_runs_on_ranks(name, tmp_path):
    (path := tmp_path / "page.py").write_text(script(PAGES[name]), encoding="utf-8")
    run = on_ranks(2, path)
    assert run.returncode == 0, run.stderr
    assert run.stdout == "".join(code for _, code in blocks(PAGES[name], "text"))


@pytest.mark.parametrize("name", PAGES)
def test_no_block_escapes_the_tests(name):
    known = "python", "text", "none", "sh", "{toctree}", "{eval-rst}"
    assert {language for language, _ in blocks(PAGES[name])} <= set(known)
    for _, commands in blocks(PAGES[name], "sh"):
        assert re.fullmatch(r"largeopt .*\n|((make|pip install|apt-get install) .*\n)+", commands)


@pytest.mark.parametrize("name", PAGES)
def test_its_extras_and_targets_exist(name):
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    for extras in re.findall(r'pip install "\.\[(.*?)\]"', PAGES[name]):
        assert set(extras.split(",")) <= set(project["optional-dependencies"])
    for target in re.findall(r"(?:^|`)make ([\w-]+)", PAGES[name], re.MULTILINE):
        assert f"\n{target}:" in (ROOT / "Makefile").read_text(encoding="utf-8")


@pytest.mark.parametrize("name", PAGES)
def test_its_links_lead_somewhere(name):
    page = ROOT / name
    for target, anchor in re.findall(r"\]\(([^)#:]*)#?([^):]*)\)", PAGES[name]):
        path = page.parent / target if target else page
        assert path.exists()
        assert not anchor or anchor in anchors(path)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]
