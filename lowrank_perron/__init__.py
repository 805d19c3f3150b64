"""The dominant eigenpair of an operator on a grid, as nonnegative low-rank factors."""

from ._lowrank import LowRankMatrix
from ._operators.grid import GridOperator
from ._operators.kronecker import KroneckerOperator
from ._result import PerronResult
from ._warnings import ConvergenceWarning, NonUniqueWarning

__version__ = "0.1.0"

__all__ = [
    "ConvergenceWarning",
    "GridOperator",
    "KroneckerOperator",
    "LowRankMatrix",
    "NonUniqueWarning",
    "PerronResult",
]
