"""The code in the manual and the examples runs."""

import re
import runpy
import shutil
import sys
from pathlib import Path

import pytest

import largeopt as lo
from tests.launch import on_ranks

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page_runs_and_its_links_lead_somewhere(page, monkeypatch, tmp_path):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    text = page.read_text(encoding="utf-8")
    code = "\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL))
    if "mpi4py" in code:
        (script := tmp_path / "page.py").write_text(code, encoding="utf-8")
        assert (run := on_ranks(2, script)).returncode == 0, run.stderr
    else:
        exec(code, {})
    for target, anchor in re.findall(r"\]\(([^)#:]*)#?([^):]*)\)", text):
        path = page.parent / target if target else page
        assert path.exists()
        assert not anchor or anchor in anchors(path)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.name)
def test_an_example_converges(script, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    if "mpi4py" in script.read_text(encoding="utf-8"):
        alone, shared = (on_ranks(count, script, "64").stdout.splitlines() for count in (1, 3))
        assert "   outcome: converged" in shared
        assert shared[-1] == alone[-1]
        return
    monkeypatch.setattr(sys, "argv", [script.name, "12" if script.stem == "heating" else "64"])
    assert runpy.run_path(str(script), run_name="__main__")["result"].success


def test_the_reference_has_every_public_name():
    reference = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    assert [name for name in [*lo.__all__, "plot"] if f"`{name}`" not in reference] == []
