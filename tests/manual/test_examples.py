"""Each example converges at a small size, and draws its picture for the gallery."""

import runpy
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

from tests.launch import on_ranks

ROOT = Path(__file__).parents[2]
SCRIPTS = {path.stem: path for path in sorted(ROOT.glob("examples/*.py"))}
ON_RANKS = [name for name, path in SCRIPTS.items() if "mpi4py" in path.read_text(encoding="utf-8")]
SIZES = {"heating": "12"}


@pytest.mark.parametrize("name", [name for name in SCRIPTS if name not in ON_RANKS])
@pytest.mark.slow
def test_an_example_converges(name, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [name, SIZES.get(name, "64")])
    assert runpy.run_path(str(SCRIPTS[name]), run_name="__main__")["result"].success
    plt.close("all")
    assert (tmp_path / f"{name}.png").exists()


@pytest.mark.slow
@pytest.mark.parametrize("name", ON_RANKS)
def test_an_example_converges_on_ranks(name, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    alone, shared = (on_ranks(count, SCRIPTS[name], "64").stdout.splitlines() for count in (1, 3))
    assert "   outcome: converged" in shared
    assert shared[-1] == alone[-1]
    assert (tmp_path / f"{name}.png").exists()


def test_the_gallery_has_every_example():
    gallery = (ROOT / "docs" / "gallery.md").read_text(encoding="utf-8")
    assert [name for name in SCRIPTS if f"(../examples/{name}.py)" not in gallery] == []
