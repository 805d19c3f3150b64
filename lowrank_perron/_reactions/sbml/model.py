"""The reactions and initial counts of an SBML model, read as a stochastic one.

A species' amount is its number of molecules, and a kinetic law is a propensity. In a
formula, a species stands for its amount over its compartment's size, unless it has
only substance units.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..._warnings import warn
from ..reaction import LARGEST_COUNT, Reaction, with_propensity
from .document import import_libsbml, read_document
from .formulas import Formula, Translator, as_pieces, combine, species_in, value_of

_WHOLE = 1e-6  # a concentration times a size is this near to the count that was meant
_PROBES = 1000.0 ** np.arange(5)  # counts of products at which to look for a net rate


def read_model(
    source: Any, initial: Mapping[str, int]
) -> tuple[dict[str, int], list[Reaction]]:
    """Return each species' initial count, and the reactions."""
    document = read_document(source)  # it owns the model, so it must outlive it
    model = _Model(document.getModel(), initial)
    reactions = model.reactions()
    counts = model.initial_counts()
    model.check_units()
    return counts, reactions


class _Model:
    def __init__(self, model: Any, initial: Mapping[str, int]) -> None:
        _refuse_dynamics(model)
        self._model, self._given = model, initial
        self._elements = _by_identifier(model)
        self._species = {s.getId(): s for s in model.getListOfSpecies()}
        self._rules = {r.getVariable(): r for r in model.getListOfRules()}
        self._assignments = {
            a.getSymbol(): a for a in model.getListOfInitialAssignments()
        }
        self._variables = {
            name
            for name, s in self._species.items()
            if not (s.getBoundaryCondition() or s.getConstant() or name in self._rules)
        }
        self._translate = Translator(model, self._resolve).translate
        self._amounts: dict[str, float] = {}

    def initial_counts(self) -> dict[str, int]:
        counts = {}
        for name in self._species:
            if name in self._rules:
                continue
            amount = self._amount(name)
            if (count := _whole(amount)) is not None:
                counts[name] = count
            elif name in self._variables:  # a constant one is only a parameter
                raise ValueError(
                    f"Species {name!r} starts at the amount {amount:.10g}, which is no "
                    "number of molecules. Convert the model to counts, or pass "
                    f"initial={{{name!r}: ...}}."
                )
        return counts

    def reactions(self) -> list[Reaction]:
        if not self._model.getNumReactions():
            raise ValueError("The model has no reactions. Give it at least one.")
        return [self._reaction(r) for r in self._model.getListOfReactions()]

    def check_units(self) -> None:
        """Warn if the file says that its amounts are moles."""
        model, mole = self._model, import_libsbml().UNIT_KIND_MOLE
        for name in sorted(self._variables):
            unit = self._species[name].getSubstanceUnits() or model.getSubstanceUnits()
            definition = model.getUnitDefinition(unit or "substance")
            parts = definition.getListOfUnits() if definition is not None else []
            if unit == "mole" or any(part.getKind() == mole for part in parts):
                warn(
                    f"Species {name!r} is declared in moles, but amounts are read as "
                    "numbers of molecules. If they are not, convert the model to the "
                    "unit 'item'."
                )
                return

    def _resolve(self, name: str) -> Formula:
        """Return what a name stands for in a formula, or None if it has no value."""
        if name in self._rules:
            return self._translate(
                self._rules[name].getMath(), f"The rule for {name!r}"
            )
        if name in self._species:
            amount = name if name in self._variables else self._amount(name)
            size = self._size(name, in_formula=True)
            return amount if size == 1.0 else combine("divide", amount, size)
        if name in self._assignments:
            return self._assigned(name)
        if (element := self._elements.get(name)) is None:
            return None
        kind = element.getElementName()
        if kind == "reaction":
            return self._law(element)
        if kind == "compartment":
            return element.getSize() if element.isSetSize() else None
        if kind == "parameter":
            return element.getValue() if element.isSetValue() else None
        stoichiometry = element.getStoichiometry()
        return None if math.isnan(stoichiometry) else stoichiometry

    def _size(self, name: str, in_formula: bool) -> Formula:
        """Return a species' amount for each unit of its symbol or concentration."""
        species = self._species[name]
        compartment = self._model.getCompartment(species.getCompartment())
        is_point = compartment and compartment.getSpatialDimensionsAsDouble() == 0
        if in_formula and (species.getHasOnlySubstanceUnits() or is_point):
            return 1.0
        size = self._resolve(compartment.getId()) if compartment else None
        if size is None:
            raise ValueError(
                f"Species {name!r} is a concentration, but its compartment "
                f"{species.getCompartment()!r} has no size. Give it one."
            )
        return size

    def _amount(self, name: str) -> float:
        if name in self._given:
            return float(self._given[name])
        if name not in self._amounts:
            self._amounts[name] = self._stated_amount(name)
        return self._amounts[name]

    def _stated_amount(self, name: str) -> float:
        species = self._species[name]
        if name in self._assignments:
            size = self._size(name, in_formula=True)
            return self._assigned(name) * self._at_start(size)
        if species.isSetInitialAmount():
            return species.getInitialAmount()
        if species.isSetInitialConcentration():
            size = self._size(name, in_formula=False)
            return species.getInitialConcentration() * self._at_start(size)
        raise ValueError(
            f"Species {name!r} has no initial amount. Pass initial={{{name!r}: ...}}."
        )

    def _assigned(self, name: str) -> float:
        owner = f"The initial assignment to {name!r}"
        return self._translate(
            self._assignments[name].getMath(), owner, then=self._at_start
        )

    def _at_start(self, formula: Formula) -> float:
        return float(
            value_of(formula, {s: self._amount(s) for s in species_in(formula)})
        )

    def _law(self, reaction: Any) -> Formula:
        owner, law = (
            f"The law of reaction {reaction.getId()!r}",
            reaction.getKineticLaw(),
        )
        if law is None:
            return self._translate(None, owner)
        parameters = map(law.getParameter, range(law.getNumParameters()))
        local = {
            p.getId(): p.getValue() if p.isSetValue() else None for p in parameters
        }
        return self._translate(law.getMath(), owner, local)

    def _reaction(self, reaction: Any) -> Reaction:
        name = reaction.getId()
        if reaction.isSetFast() and reaction.getFast():
            raise ValueError(
                f"Reaction {name!r} is marked fast, so it has no propensity. Give it "
                "finite rates."
            )
        reactants = self._side(reaction.getListOfReactants(), name)
        products = self._side(reaction.getListOfProducts(), name)
        law = self._law(reaction)
        if reaction.getReversible() and _runs_backwards(law, reactants, products):
            raise ValueError(
                f"Reaction {name!r} is reversible, and its law is a net rate, which "
                "does not tell how often it fires. Split it into two irreversible ones."
            )
        return with_propensity(name, reactants, products, *as_pieces(law))

    def _side(self, references: Any, reaction: str) -> dict[str, int]:
        side: dict[str, int] = {}
        for reference in references:
            name = reference.getSpecies()
            if name not in self._species:
                raise ValueError(
                    f"Reaction {reaction!r} has the species {name!r}, which the model "
                    "does not list. Add it."
                )
            if name not in self._variables:
                continue
            owner = f"The stoichiometry of {name!r} in reaction {reaction!r}"
            amount = self._stoichiometry(reference, owner)
            count = _whole(amount) if isinstance(amount, float) else None
            if count is None:
                stated = amount if isinstance(amount, float) else "not constant"
                raise ValueError(
                    f"{owner} is {stated or 'missing'}. Make it a whole number."
                )
            side[name] = side.get(name, 0) + count
        return side

    def _stoichiometry(self, reference: Any, owner: str) -> Formula:
        if reference.isSetStoichiometryMath():
            amount = self._translate(reference.getStoichiometryMath().getMath(), owner)
        elif reference.isSetId():
            amount = self._resolve(reference.getId())
        else:
            amount = reference.getStoichiometry()
        species = self._species[reference.getSpecies()]
        name = species.getConversionFactor() or self._model.getConversionFactor()
        factors = [amount, self._resolve(name) if name else 1.0]
        return math.nan if None in factors else combine("times", *factors)


def _refuse_dynamics(model: Any) -> None:
    for index, event in enumerate(model.getListOfEvents()):
        name = event.getId() or event.getName() or f"number {index + 1}"
        raise ValueError(
            f"The model has the event {name!r}, and events have no stationary meaning "
            "here. Remove it, or write it as a reaction."
        )
    for rule in model.getListOfRules():
        if rule.isRate():
            raise ValueError(
                f"The model has a rate rule for {rule.getVariable()!r}, which changes "
                "it continuously. Write it as reactions, or make it constant."
            )
        if rule.isAlgebraic():
            raise ValueError(
                f"The model has an algebraic rule at line {rule.getLine()}. Solve it "
                "for one variable, and write that as an assignment rule."
            )


def _by_identifier(model: Any) -> dict[str, Any]:
    """Return everything that a formula may name."""
    reactions = list(model.getListOfReactions())
    sides = (
        side
        for r in reactions
        for side in (r.getListOfReactants(), r.getListOfProducts())
    )
    elements: dict[str, Any] = {}
    for element in (
        *model.getListOfCompartments(),
        *model.getListOfSpecies(),
        *model.getListOfParameters(),
        *reactions,
        *(reference for side in sides for reference in side if reference.isSetId()),
    ):
        if elements.setdefault(element.getId(), element) is not element:
            raise ValueError(
                f"The model defines {element.getId()!r} twice, again at line "
                f"{element.getLine()}. Rename one."
            )
    return elements


def _whole(amount: float) -> int | None:
    if 0 <= amount < LARGEST_COUNT and abs(amount - round(amount)) <= _WHOLE * amount:
        return round(amount)
    return None


def _runs_backwards(
    law: Formula, reactants: Mapping[str, int], products: Mapping[str, int]
) -> bool:
    """Say whether a law turns negative when products abound and reactants are few.

    Level 2 calls a reaction reversible by default, so the flag alone tells nothing.
    """
    counts = dict.fromkeys(species_in(law), _PROBES)
    for s, need in reactants.items():
        if products.get(s, 0) < need:
            counts[s] = np.array([[0.0], [need]])
    return bool(np.any(value_of(law, counts) < 0))
