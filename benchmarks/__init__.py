"""Ours against the peers, in turn and in one run: `python -m benchmarks`."""
