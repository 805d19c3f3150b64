"""From a signed answer to a nonnegative one. ``compress`` is the entry.

On two axes, ``matrix`` decides how closely to fit the ``target``, and when whole
``lines`` serve better than a fit. ``search`` chooses ranks and ``starts``. ``refine``
takes one start to a local minimum at a cost in m + n: sweeps of ``hals``, then the
second-order method of ``barrier`` on a sample of rows and columns, then ``nnls`` to
extend the fit to all of them. On more axes, ``train`` does the like for cores.

A distribution then gets its ``marginals`` exactly, after a ``tied`` fit if need be.
"""

from .factors import Factors
from .search import nonnegative_factors, smallest_factors

__all__ = ["Factors", "nonnegative_factors", "smallest_factors"]
