"""The dominant eigenpair of an operator on a grid, as nonnegative low-rank factors."""

import importlib as _importlib
import typing as _typing

from . import _stored
from ._eigs import eigs_nonneg_lowrank, stationary_distribution
from ._means import passage_time, stationary_mean
from ._models.diffusion import growth_diffusion
from ._models.hadamard import HadamardOperator
from ._models.markov import MarkovGenerator, MarkovGrid
from ._models.nearest import nearest_markov_grid
from ._operators.grid import GridOperator
from ._operators.kronecker import KroneckerOperator
from ._operators.train import TrainOperator
from ._recovery.adapters import as_grid_operator
from ._recovery.assembled import SparseOperator
from ._results.matrix import LowRankMatrix
from ._results.result import PerronResult
from ._results.train import TensorTrain
from ._warnings import ConvergenceWarning, NonUniqueWarning

if _typing.TYPE_CHECKING:
    from . import baselines, gallery
    from . import estimator as estimator
    from . import plot as plot
    from ._reactions.network import reaction_network
    from ._reactions.sbml.reader import read_sbml
    from .baselines._compare import compare

__version__ = "0.1.0"

_stored.register_moved_modules()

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
    "TensorTrain",
    "TrainOperator",
    "as_grid_operator",
    "baselines",
    "compare",
    "eigs_nonneg_lowrank",
    "gallery",
    "growth_diffusion",
    "nearest_markov_grid",
    "passage_time",
    "reaction_network",
    "read_sbml",
    "stationary_distribution",
    "stationary_mean",
]

# Loaded on first use. The last two modules are left out of __all__, since scikit-learn
# and matplotlib are slow to import.
_MODULES = ("baselines", "gallery", "estimator", "plot")
_HOMES = {
    "compare": ".baselines._compare",
    "reaction_network": "._reactions.network",
    "read_sbml": "._reactions.sbml.reader",
}

if not _typing.TYPE_CHECKING:  # or a type checker would accept any misspelt name

    def __getattr__(name: str) -> object:
        if name in _HOMES:
            return getattr(_importlib.import_module(_HOMES[name], __name__), name)
        if name in _MODULES:
            return _importlib.import_module(f".{name}", __name__)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return sorted({*globals(), *_MODULES, *_HOMES})
