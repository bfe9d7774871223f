"""`Basis`, the public description of a vertex."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

STATUSES = np.array(["basic", "lower", "upper", "zero"])


class Basis(NamedTuple):
    """The status of each column and each row: "basic", or at its "lower" or "upper" bound.

    As many are basic as there are rows. A free column that no row could make basic is at "zero".
    """

    columns: NDArray[np.str_]
    rows: NDArray[np.str_]
