import numpy as np

from largeopt.linalg.kernels.jit import jit


def test_compiles_where_nothing_can_be_cached():
    namespace = {}
    exec("def first(x): return x[0]", namespace)  # It has no file to put a cache beside.
    assert jit(namespace["first"])(np.array([3.0])) == 3
