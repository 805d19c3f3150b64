"""The modules that pickles of earlier releases name, and where their classes are now.

A class that a release could pickle must stay importable under its old name. When one
moves, add a row here. `tests/stored` holds pickles of each format.
"""

from __future__ import annotations

import importlib
import sys
import types
from typing import Any

from ._results.signed import SignedArray, SignedTrain

_MOVED = {
    "_lowrank": "_results.matrix",
    "_result": "_results.result",
    "_operators.adapters": "_recovery.adapters",
    "_operators.assembled": "_recovery.assembled",
    "_operators.diffusion": "_models.diffusion",
    "_operators.hadamard": "_models.hadamard",
    "_operators.markov": "_models.markov",
    "_operators.nearest": "_models.nearest",
}


class _Form:
    """What format 2 held a signed answer in: an array or cores, and their order."""

    def __new__(cls, values: Any, order: tuple[int, ...]) -> Any:
        is_train = isinstance(values, list)
        return SignedTrain(values, order) if is_train else SignedArray(values)


#: Classes that are gone, by their module, and what builds their successors.
_REPLACED = {"_solvers.generalised.forms": {"Form": _Form}}


def register_moved_modules() -> None:
    """Let pickle find each old name. It imports the package first, which calls this."""
    modules: dict[str, dict[str, Any]] = dict(_REPLACED)
    for old, new in _MOVED.items():
        module = importlib.import_module(f".{new}", __package__)
        modules[old] = {
            k: value for k, value in vars(module).items() if callable(value)
        }
    for old, contents in modules.items():
        alias = types.ModuleType(f"{__package__}.{old}")
        vars(alias).update(contents)
        sys.modules[alias.__name__] = alias
