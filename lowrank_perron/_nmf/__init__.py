"""Nonnegative factors of a matrix given as a thin SVD, at a cost in m + n."""

from .search import Factors, nonnegative_factors, smallest_factors

__all__ = ["Factors", "nonnegative_factors", "smallest_factors"]
