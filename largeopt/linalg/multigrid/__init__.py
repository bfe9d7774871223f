"""Algebraic multigrid: pyamg coarsens, and the cycle runs on our threaded kernels."""
