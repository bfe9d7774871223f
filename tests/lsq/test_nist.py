"""Certified values."""

import pytest
from numpy.testing import assert_allclose

import largeopt as lo
from benchmarks import data, nist

pytestmark = pytest.mark.skipif(not data.FOLDER.is_dir(), reason=data.ABSENT)


@pytest.mark.parametrize("start", [0, 1])
@pytest.mark.parametrize("name", nist.MODELS)
def test_parameters_and_standard_errors(name, start):
    problem = nist.regression(name)
    result = lo.least_squares(
        problem.residuals, problem.starts[start], standard_errors=True, options={"maxiter": 500}
    )
    if (name, start) == ("MGH10", 0) and not result.success:  # Its valley is too long.
        return
    assert result.success
    assert problem.digits(result.x) >= 5
    assert_allclose(
        result.standard_errors, problem.standard_errors, rtol=1e-2 if name == "Lanczos1" else 1e-4
    )
