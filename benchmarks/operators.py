"""An operator that is not sparse is solved on the defaults, and with `precond=None` as the peer,
and its products are counted. The conductivity example runs without its own preconditioner.

`root` gets the residual alone. SciPy's `newton_krylov` runs once, on its defaults, which stop at a
residual of 6·10⁻⁶; ours goes further. The cavity is the example's, on 128² cells.
"""

import runpy
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import scipy.optimize
from scipy.fft import irfft2, rfft2
from scipy.sparse.linalg import LinearOperator

import largeopt as lo
from benchmarks.harness import Row, Watched, duration, in_turn, seconds, speedup

EXAMPLES = Path(__file__).parents[1] / "examples"


def _deblurring(precond: Any, side: int = 256) -> int:
    """A saturating sensor behind a wide Gaussian blur, with Tikhonov's penalty."""
    waves = np.fft.fftfreq(side)[:, None] ** 2 + np.fft.rfftfreq(side) ** 2
    kernel, n, weight = np.exp(-300 * waves), side * side, 0.005
    blur = Watched(lambda u: irfft2(kernel * rfft2(u.reshape(side, side))).ravel())
    noise = 0.005 * np.random.default_rng(0).normal(size=n)
    seen = 1 - np.exp(-blur(lo.problems.deblurring(side).truth)) + noise

    def residuals(u: Any) -> Any:
        return np.append(1 - np.exp(-blur.function(u)) - seen, weight * u)

    def jac(u: Any) -> LinearOperator:
        slope = np.exp(-blur.function(u))
        return LinearOperator(
            (2 * n, n),
            lambda p: np.append(slope * blur(p), weight * p),
            lambda y: blur(slope * y[:n]) + weight * y[n:],
            dtype=float,
        )

    assert lo.least_squares(residuals, np.zeros(n), jac, precond=precond).success
    return blur.calls


def _conductivity(precond: Any) -> int:
    minimize, recover = lo.minimize, runpy.run_path(str(EXAMPLES / "conductivity.py"))["recover"]
    with mock.patch.object(
        lo, "minimize", lambda *a, **k: minimize(*a, **k | {"precond": precond})
    ):
        result = recover(63)[1]
    assert result.success
    return result.nhev


def not_sparse() -> Iterator[Row]:
    problems: dict[str, Callable[[Any], int]] = {
        "Deblurring by FFT, n = 65,536, products": _deblurring,
        "Conductivity, n = 3,969, products": _conductivity,
    }
    for name, count in problems.items():
        ours, plain = count("auto"), count(None)
        yield Row(
            name, f"{ours}", f"{plain}", f"{ours / plain:.2f}×", "≤ 1.2×", ours <= 1.2 * plain
        )


def _convection(u: Any) -> Any:
    """−Δu + (20, 10)·∇u + u³ = 100 in the unit square."""
    h, p = 1 / (len(u) + 1), np.pad(u, 1)
    east, west, north, south = p[2:, 1:-1], p[:-2, 1:-1], p[1:-1, 2:], p[1:-1, :-2]
    carried = (20 * (east - west) + 10 * (north - south)) / (2 * h)
    return (4 * u - east - west - north - south) / h**2 + carried + u * u * u - 100


def convection() -> Iterator[Row]:
    start = np.zeros((500, 500))
    result = lo.root(_convection, start)
    assert result.success
    (ours,) = in_turn(lambda: seconds(lambda: lo.root(_convection, start)))
    answers = []
    peer = seconds(lambda: answers.append(scipy.optimize.newton_krylov(_convection, start)))
    yield speedup("Convection–diffusion–reaction, n = 250,000", ours, peer, at_least=10)
    left = np.abs(_convection(answers[0])).max()
    yield Row(
        "Its residual",
        f"{result.optimality:.1e}",
        f"{left:.1e}",
        "",
        "no larger",
        result.optimality <= left,
    )


def cavity() -> Iterator[Row]:
    example = runpy.run_path(str(EXAMPLES / "cavity.py"))
    result = lo.root(example["navier_stokes"], np.zeros((2, 129, 129)), args=(1000,))
    lines = zip(example["centre_lines"](result.x[0]), ("GHIA_U", "GHIA_V"), strict=True)
    error = max(abs(ours[k] - value) for ours, name in lines for k, value in example[name].items())
    yield Row(
        "Cavity at Re = 1000, from rest, against Ghia, Ghia and Shin",
        duration(result.time),
        "",
        f"{error:.1%} of the lid's speed",
        "≤ 2%",
        result.success and error <= 0.02,
    )


TITLE = "Operators and equations"
ALL = [not_sparse, convection, cavity]
