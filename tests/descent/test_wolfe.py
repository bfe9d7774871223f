from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from largeopt.core.limits import Limits
from largeopt.core.objective import Objective
from largeopt.descent.search.interpolation import cubic_minimizer, power_minimizer
from largeopt.descent.search.line import Line, Sample
from largeopt.descent.search.wolfe import StrongWolfe
from largeopt.linalg.spaces.space import Space


def yanai(b1, b2):
    weights = np.hypot(1, [b1, b2]) - [b1, b2]
    return lambda t: weights @ [np.sqrt((1 - t) ** 2 + b2**2), np.sqrt(t**2 + b1**2)]


# Functions 1, 2, 4, 5 and 6 of Moré and Thuente (1994).
FUNCTIONS = [
    lambda t: -t / (t * t + 2),
    lambda t: (t + 0.004) ** 5 - 2 * (t + 0.004) ** 4,
    yanai(1e-3, 1e-3),
    yanai(1e-2, 1e-3),
    yanai(1e-3, 1e-2),
]


def line_of(phi):
    space = Space(1)
    objective = Objective(
        lambda x: (phi(x[0]), [phi(x[0] + 1e-30j).imag / 1e-30]), None, space, Limits()
    )
    origin = objective.evaluate(np.zeros(1))
    return Line(SimpleNamespace(space=space, objective=objective), origin, np.ones(1), origin.g[0])


@given(st.sampled_from(FUNCTIONS), st.floats(-3, 3), st.sampled_from([0.1, 0.5, 0.9]))
def test_the_step_meets_both_conditions(phi, decade, c2):
    line = line_of(phi)
    sample, _ = StrongWolfe(c2=c2).search(line, 10**decade)
    assert phi(sample.t) <= phi(0) + 1e-4 * sample.t * line.slope
    assert abs(sample.point.g[0]) <= c2 * -line.slope
    assert line.objective.calls.nfev <= 25


def test_goes_by_the_slope_when_rounding_hides_the_change():
    sample, _ = StrongWolfe(c2=0.1).search(line_of(lambda t: 1e30 + (t - 3) ** 2), 50.0)
    assert sample.t == pytest.approx(3)


def test_interpolation_is_exact_on_its_own_model():
    cubic = [Sample(t, t**3 - 3 * t, 3 * t * t - 3) for t in (0.2, 2.5)]
    assert cubic_minimizer(*cubic) == pytest.approx(1)
    assert cubic_minimizer(*cubic[::-1]) == pytest.approx(1)
    sextic = [Sample(t, t**6 - 6 * t, 6 * t**5 - 6) for t in (0.0, 1e3)]
    assert power_minimizer(*sextic) == pytest.approx(1)
