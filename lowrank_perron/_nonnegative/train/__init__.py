"""Nonnegative cores for a signed train, or for an array of three or more axes.

The aim is a small error in the 1-norm, which on many axes the Frobenius norm does not
control. So the fit is to ``x / w``, for the product weights w under which it does so
best. ``search`` chooses the bonds, ``starts`` and ``sweeps`` fit the cores, and
``target`` imposes the marginals and measures the error.
"""

from .search import fit_train
from .target import TrainTarget

__all__ = ["TrainTarget", "fit_train"]
