"""Type aliases and constants that every layer shares."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Shape = tuple[int, ...]
#: The product with a matrix.
Map = Callable[[Array], Array]
#: Solves with a factored matrix, or with its transpose if the flag is set.
Solve = Callable[[Array, bool], Array]

EPS = float(np.finfo(np.float64).eps)
TINY = float(np.finfo(np.float64).tiny)
#: The most axes that a numpy array may have.
MOST_AXES = 32 if np.__version__.startswith("1.") else 64
