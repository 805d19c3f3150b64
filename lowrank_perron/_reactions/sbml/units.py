"""How many molecules the declared unit of a species' amount is."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any

from scipy.constants import Avogadro

from .document import import_libsbml

_MOLECULES = {"item": 1.0, "mole": Avogadro, "avogadro": Avogadro}


def declared_size(model: Any, species: Any) -> float | None:
    """Return the molecules in a unit of a species' amount, if the file tells."""
    unit = species.getSubstanceUnits() or model.getSubstanceUnits() or "substance"
    definition = model.getUnitDefinition(unit)
    if definition is None:
        is_default = unit == "substance" and model.getLevel() == 2
        return Avogadro if is_default else _MOLECULES.get(unit)
    size, powers = 1.0, []
    for part in definition.getListOfUnits():
        kind = import_libsbml().UnitKind_toString(part.getKind())
        is_amount = kind in _MOLECULES or kind == "dimensionless"
        if not is_amount or part.getExponentAsDouble() != 1:
            return None
        size *= part.getMultiplier() * float(f"1e{part.getScale()}")
        powers += [_MOLECULES[kind]] if kind in _MOLECULES else []
    size *= math.prod(powers)
    return size if len(powers) == 1 and 0 < size < math.inf else None


def common_size(model: Any, species: Iterable[Any]) -> float:
    """Return the molecules in a unit of amount, which the species must agree on."""
    first, size = None, 1.0
    for s in species:
        if (own := declared_size(model, s)) is None:
            raise ValueError(
                f"size is 'auto', but species {s.getId()!r} is not declared in moles "
                "or items. Pass the number of molecules in one unit of its amount."
            )
        if first is None:
            first, size = s, own
        elif not math.isclose(own, size):
            raise ValueError(
                f"size is 'auto', but species {first.getId()!r} and {s.getId()!r} are "
                "declared in different units. Convert them to one, or pass a number."
            )
    return size
