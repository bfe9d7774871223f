import gc
import os

from hypothesis import settings
from hypothesis.internal.conjecture import providers

os.environ["MPLBACKEND"] = "agg"
if "PYTEST_XDIST_WORKER" in os.environ:
    # The workers have the cores between them, and a BLAS pool that waits would spin on theirs.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

# Seeded, and with no deadline, since the first example may compile a kernel.
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")
# It would also draw constants from the modules loaded so far, which depend on the tests' order.
providers._get_local_constants = providers.Constants


def pytest_collection_finish():
    """The libraries' objects stay, so the collector need not walk them while Numba compiles."""
    gc.freeze()
