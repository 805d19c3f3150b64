"""Nonnegative factors of a matrix given as a thin SVD, at a cost in m + n.

``search`` chooses ranks and starting points (``starts``). ``refine`` takes one start
to a local minimum: sweeps of ``hals``, then the second-order method of ``barrier`` on
a sample of rows and columns, then ``nnls`` to extend the fit to all of them.
"""

from .factors import Factors
from .search import nonnegative_factors, smallest_factors

__all__ = ["Factors", "nonnegative_factors", "smallest_factors"]
