from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest

import largeopt as lo
from tests.launch import on_ranks

pytestmark = pytest.mark.slow
SCRIPT, ROWS = (Path(__file__).with_name(name) for name in ("on_ranks.py", "rows_on_ranks.py"))


@pytest.mark.parametrize("scenario", ["following", "counting", "deciding"])
def test_on_three_ranks(scenario, tmp_path):
    run = on_ranks(3, SCRIPT, scenario, tmp_path)
    assert run.returncode == 0, run.stderr


@pytest.mark.parametrize("scenario", ["products", "solving", "failing"])
def test_rows_on_three_ranks(scenario, tmp_path):
    run = on_ranks(3, ROWS, scenario, tmp_path, "False")
    assert run.returncode == 0, run.stderr


@pytest.mark.skipif(not find_spec("petsc4py"), reason="petsc4py is not installed")
@pytest.mark.parametrize("scenario", ["solving", "failing", "matrices_of_petsc", "elastic"])
def test_rows_with_petsc(scenario, tmp_path):
    run = on_ranks(3, ROWS, scenario, tmp_path, "True")
    assert run.returncode == 0, run.stderr


def test_a_rank_that_strands_the_others_aborts_them(tmp_path):
    run = on_ranks(3, SCRIPT, "stranding", tmp_path)
    assert run.returncode != 0
    assert "ZeroDivisionError" in run.stderr
    assert "rank 1 raised this" in run.stderr


def test_a_checkpoint_survives_a_rank_that_is_killed_while_writing(tmp_path):
    assert on_ranks(3, SCRIPT, "dying", tmp_path).returncode != 0
    assert len(list(tmp_path.iterdir())) > 4
    with pytest.raises(lo.CheckpointError, match="3 MPI ranks"):
        lo.minimize(np.sum, np.ones(40), jac=np.ones_like, checkpoint=tmp_path / "run")
    run = on_ranks(3, SCRIPT, "resuming", tmp_path)
    assert run.returncode == 0, run.stderr


def test_comm_must_be_a_communicator():
    pytest.importorskip("mpi4py")
    with pytest.raises(TypeError, match="comm must be"):
        lo.minimize(np.sum, [1.0], comm=2)
