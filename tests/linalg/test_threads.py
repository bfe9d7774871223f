import hashlib
import multiprocessing
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import largeopt as lo
from largeopt.descent.quasi_newton.pair_kernels import record_pair
from largeopt.linalg.kernels.threads import blocks, span
from largeopt.linalg.spaces.space import Space


def digest(_=None):
    """The bits of three solves that are large enough to be threaded."""
    problem, bits = lo.problems.reaction_diffusion(300), hashlib.sha256()
    for method in ("lbfgs", "newton-cg", "trust-ncg"):
        result = lo.minimize(
            problem.fun_and_grad,
            problem.x0,
            jac=True,
            hess=problem.hess,
            method=method,
            options={"maxiter": 15},
        )
        bits.update(result.x.tobytes())
    return bits.hexdigest()


@pytest.fixture(scope="module")
def expected():
    return digest()


@pytest.mark.parametrize("threads", ["1", "2", "3"])
@pytest.mark.slow
def test_the_bits_do_not_depend_on_the_threads(expected, threads):
    script = (
        "import threading; from tests.linalg.test_threads import digest; "
        "print(digest(), threading.active_count())"
    )
    env = os.environ | {"LARGEOPT_NUM_THREADS": threads}
    printed = subprocess.check_output(
        [sys.executable, "-c", script], env=env, cwd=Path(__file__).parents[2], text=True
    )
    assert printed.split() == [expected, threads]


@pytest.mark.skipif(not hasattr(os, "fork"), reason="this system cannot fork")
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
@pytest.mark.slow
def test_a_forked_child_solves_after_its_parent(expected):
    context = multiprocessing.get_context("fork")
    answers = context.Queue()
    child = context.Process(target=lambda: answers.put(digest()), daemon=True)
    child.start()
    assert answers.get(timeout=120) == expected
    child.join()


@pytest.mark.slow
def test_four_solves_at_once(expected):
    with ThreadPoolExecutor(4) as pool:
        assert set(pool.map(digest, range(4))) == {expected}


@given(st.integers(0, 10**9))
def test_blocks_cover_the_range(size):
    starts, stops = zip(*blocks(size), strict=True)
    assert (*starts, size) == (0, *stops)


def test_memory_is_used_again_only_when_no_view_is_left():
    space = Space(100_000)
    view = space.empty()[5:]
    address = view.base.ctypes.data
    other = space.empty()
    assert not np.shares_memory(view, other)
    del view
    assert space.empty().ctypes.data == address


def test_fingerprints_tell_near_points_apart():
    space, up, down = Space(2), np.nextafter(1.5, 2), np.nextafter(1.5, 1)
    points = [(1.5, 1.5), (up, down), (down, up), (-1.5, -1.5), (1, 2), (2, 1), (0.0, 0), (-0.0, 0)]
    assert len({space.fingerprinted_copy(np.array(x, float))[1] for x in points}) == len(points) - 1


def test_the_sums_of_a_short_kernel_do_not_depend_on_where_its_arrays_lie():
    rng = np.random.default_rng(0)
    for n in range(4, 70):
        inputs, sums = rng.normal(size=(4, n)), set()
        for gap in 0, 200:
            memory = np.zeros((6, n + gap))[:, :n]
            memory[:4] = inputs
            sums.add(record_pair(span(n), *memory[:4], False, *memory[4:]))
        assert len(sums) == 1
