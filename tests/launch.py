"""Starting a script on several MPI ranks."""

import os
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest


def on_ranks(count, script, *arguments):
    pytest.importorskip("mpi4py")
    mpiexec = shutil.which("mpiexec", path=sysconfig.get_path("scripts")) or shutil.which("mpiexec")
    if mpiexec is None:
        pytest.skip("there is no mpiexec")
    command = [mpiexec, "-n", str(count), sys.executable, "-m", "mpi4py", script, *arguments]
    environment = os.environ | {
        "OMP_NUM_THREADS": "1",
        "PYTHONPATH": str(Path(__file__).parents[1]),
    }
    return subprocess.run(command, capture_output=True, text=True, timeout=400, env=environment)
