"""The dominant eigenpair of an operator on a grid, as nonnegative low-rank factors."""

from . import gallery
from ._eigs import eigs_nonneg_lowrank, stationary_distribution
from ._lowrank import LowRankMatrix
from ._operators.adapters import as_grid_operator
from ._operators.assembled import SparseOperator
from ._operators.diffusion import growth_diffusion
from ._operators.grid import GridOperator
from ._operators.hadamard import HadamardOperator
from ._operators.kronecker import KroneckerOperator
from ._operators.markov import MarkovGenerator, MarkovGrid
from ._operators.nearest import nearest_markov_grid
from ._result import PerronResult
from ._warnings import ConvergenceWarning, NonUniqueWarning
from .baselines._compare import compare

__version__ = "0.1.0"

__all__ = [
    "ConvergenceWarning",
    "GridOperator",
    "HadamardOperator",
    "KroneckerOperator",
    "LowRankMatrix",
    "MarkovGenerator",
    "MarkovGrid",
    "NonUniqueWarning",
    "PerronResult",
    "SparseOperator",
    "as_grid_operator",
    "compare",
    "eigs_nonneg_lowrank",
    "gallery",
    "growth_diffusion",
    "nearest_markov_grid",
    "stationary_distribution",
]
