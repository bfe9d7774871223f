"""The nonlinear regressions of NIST's Statistical Reference Datasets."""

import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy import arctan, cos, exp, pi, sin

from benchmarks.data import FOLDER


def _rational(degree: int) -> Callable:
    def model(x, *b):
        return np.polyval(b[degree::-1], x) / np.polyval([*b[:degree:-1], 1], x)

    return model


def _saturation(x, a, k):
    return a * (1 - exp(-k * x))


def _chwirut(x, k, a, b):
    return exp(-k * x) / (a + b * x)


def _decays(x, *b):
    return sum(a * exp(-k * x) for a, k in zip(b[::2], b[1::2], strict=True))


def _peaks(x, *b):
    peaks = (a * exp(-((x - centre) ** 2) / width**2) for a, centre, width in (b[2:5], b[5:]))
    return _decays(x, *b[:2]) + sum(peaks)


def _enso(x, level, *b):
    cycles = (12, *b[:2]), b[2:5], b[5:]
    return level + sum(c * cos(2 * pi * x / p) + s * sin(2 * pi * x / p) for p, c, s in cycles)


MODELS = {
    "Bennett5": lambda x, a, b, c: a * (b + x) ** (-1 / c),
    "BoxBOD": _saturation,
    "Chwirut1": _chwirut,
    "Chwirut2": _chwirut,
    "DanWood": lambda x, a, b: a * x**b,
    "ENSO": _enso,
    "Eckerle4": lambda x, a, b, c: a / b * exp(-0.5 * ((x - c) / b) ** 2),
    "Gauss1": _peaks,
    "Gauss2": _peaks,
    "Gauss3": _peaks,
    "Hahn1": _rational(3),
    "Kirby2": _rational(2),
    "Lanczos1": _decays,
    "Lanczos2": _decays,
    "Lanczos3": _decays,
    "MGH09": lambda x, a, b, c, d: a * (x**2 + x * b) / (x**2 + x * c + d),
    "MGH10": lambda x, a, b, c: a * exp(b / (x + c)),
    "MGH17": lambda x, a, b, c, d, e: a + _decays(x, b, d, c, e),
    "Misra1a": _saturation,
    "Misra1b": lambda x, a, b: a * (1 - (1 + b * x / 2) ** -2),
    "Misra1c": lambda x, a, b: a * (1 - (1 + 2 * b * x) ** -0.5),
    "Misra1d": lambda x, a, b: a * b * x / (1 + b * x),
    "Nelson": lambda x, z, a, b, c: a - b * x * exp(-c * z),
    "Rat42": lambda x, a, b, c: a / (1 + exp(b - c * x)),
    "Rat43": lambda x, a, b, c, d: a / (1 + exp(b - c * x)) ** (1 / d),
    "Roszman1": lambda x, a, b, c, d: a - b * x - arctan(c / (x - d)) / pi,
    "Thurber": _rational(3),
}


class Regression(NamedTuple):
    residuals: Callable
    starts: np.ndarray
    certified: np.ndarray
    standard_errors: np.ndarray

    def digits(self, x: np.ndarray) -> float:
        """The certified digits in the worst parameter."""
        return float(-np.log10(np.abs(x / self.certified - 1).max() + 1e-16))


def regression(name: str) -> Regression:
    text = (FOLDER / "nist" / f"{name}.dat").read_text()
    table = np.loadtxt(re.findall(r"^ *b\d+ += +(.*)", text, re.MULTILINE)).T
    y, *predictors = np.loadtxt(text.splitlines()[60:]).T
    y = np.log(y) if name == "Nelson" else y

    def residuals(b):
        with np.errstate(all="ignore"):
            return MODELS[name](*predictors, *b) - y

    return Regression(residuals, table[:2], table[2], table[3])
