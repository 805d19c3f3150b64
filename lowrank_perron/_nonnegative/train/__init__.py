"""Nonnegative cores for a signed train, or for an array of three or more axes.

The aim is a small error in the 1-norm, which on many axes the Frobenius norm does not
control. ``futures`` finds a norm that does, and ``cones`` builds cores in it, with the
states that ``rays`` picks. ``sweeps`` polishes them, in the same norm as ``metrics``
factors it. ``search`` chooses the bonds, and ``target`` measures the error.
"""

from .search import fit_train
from .target import TrainTarget

__all__ = ["TrainTarget", "fit_train"]
