"""Solvers that hold all unknowns, on any number of axes.

`route` prices and solves an operator. An assembled Metzler matrix is split into classes
(`metzler`). `irreducible` solves each by products (`iterative`) or by an LU (`chain`,
`killed`, `noda`), whichever is the cheaper. `general` takes what has no sign pattern.
"""

from __future__ import annotations

from .assembled import matrix_pair
from .pair import Eigenpair

__all__ = ["Eigenpair", "matrix_pair"]
