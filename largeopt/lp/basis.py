"""`Basis`, the public description of a vertex."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

STATUSES = np.array(["basic", "lower", "upper", "zero"])


class Basis(NamedTuple):
    """Which columns and rows of an LP are on their bounds at a vertex.

    Parameters
    ----------
    columns, rows : array of str
        Each entry is "basic", or names the bound that it is on, "lower" or "upper". As many are
        basic as there are rows. A free column that no row can make basic is "zero".

    Examples
    --------
    >>> import largeopt as lo
    >>> program = lo.Program([3, 5], [[1, 2]], row_upper=12, upper=[6, None], sense="max")
    >>> basis = lo.solve(program, options={"vertex": True}).basis
    >>> print(basis.columns, basis.rows)
    ['upper' 'basic'] ['upper']
    """

    columns: NDArray[np.str_]
    rows: NDArray[np.str_]
