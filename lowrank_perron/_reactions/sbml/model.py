"""What an SBML model states, in numbers of molecules.

A count is `size` times an amount, and a propensity is `size` times a kinetic law. In a
formula, a species stands for its amount over its compartment's volume, unless it has
only substance units.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

from ..._types import EPS
from ..._warnings import warn
from ..reaction import LARGEST_COUNT, net_change
from .formulas import Formula, combine, species_in, value_of
from .translator import Translator
from .units import common_size, declared_size

#: A concentration of seven digits, times a volume, is this near to the count that was
#: meant: relatively, and at most in molecules.
_WHOLE, _WHOLE_AT_MOST = 1e-6, 0.01
_EMPTY_SET = 291  # in the Systems Biology Ontology
_ASK_FOR_SIZE = (
    "Pass size=, the number of molecules in one unit of amount, or size='auto' to take "
    "it from the declared units."
)


class Step(NamedTuple):
    """A reaction as the file has it, among the species that can change."""

    name: str
    reactants: dict[str, int]
    products: dict[str, int]
    #: In firings per unit of time.
    law: Formula
    is_reversible: bool

    @property
    def change(self) -> dict[str, int]:
        return net_change(self.reactants, self.products)


class Model:
    """libSBML's model, with the user's `size`, and counts that replace the file's."""

    def __init__(
        self, model: Any, given: Mapping[str, int], size: float | str | None
    ) -> None:
        _refuse_dynamics(model)
        self._model, self._given = model, given
        self._elements = _by_identifier(model)
        self._rules = {r.getVariable(): r for r in model.getListOfRules()}
        self._assignments = {
            a.getSymbol(): a for a in model.getListOfInitialAssignments()
        }
        self._species = {s.getId(): s for s in model.getListOfSpecies()}
        #: The species that have a count of their own.
        self.names = [name for name in self._species if name not in self._rules]
        self._variables = {
            name: s
            for name in self.names
            if not (
                (s := self._species[name]).getBoundaryCondition() or s.getConstant()
            )
        }
        self._has_size = size is not None
        if isinstance(size, str):
            size = common_size(model, self._variables.values())
        self._size = size or 1.0
        self._translate = Translator(model, self._resolve).translate
        self._counts: dict[str, float] = {}

    def steps(self) -> list[Step]:
        """Return the reactions."""
        if not self._model.getNumReactions():
            raise ValueError("The model has no reactions. Give it at least one.")
        return [self._step(r) for r in self._model.getListOfReactions()]

    def initial_counts(self, ignored: Collection[str]) -> dict[str, int]:
        """Return the whole counts. A constant species with none is only a parameter."""
        counts, lost = {}, []
        for name in self.names:
            exact = 0.0 if name in ignored else self._count(name)
            if (count := _whole(exact)) is not None:
                counts[name] = count
            elif name in self._variables:
                counts[name] = self._rounded(name, exact)
                lost += [] if counts[name] else [name]
        if lost:
            warn(
                f"With size={self._size:.6g}, less than half a molecule of "
                f"{', '.join(lost)} is there at the start, which is rounded to none. "
                "If that matters, raise size, or give the count with initial=."
            )
        if not self._has_size:
            self._check_units([s for s in self._variables if s not in ignored])
        return counts

    def empty_sets(self) -> set[str]:
        """Return the species that the file marks as standing for nothing."""
        return {
            name for name, s in self._variables.items() if s.getSBOTerm() == _EMPTY_SET
        }

    def _rounded(self, name: str, exact: float) -> int:
        if self._has_size and 0 <= exact < LARGEST_COUNT:
            return round(exact)
        remedy = _ASK_FOR_SIZE
        if not 0 <= exact < math.inf:
            remedy = f"Correct it, or pass initial={{{name!r}: ...}}."
        elif self._has_size:
            remedy = (
                f"With size={self._size:.6g} that is {exact:.3g}. Pass a smaller size: "
                "the volume in a file is often nominal."
            )
        raise ValueError(
            f"Species {name!r} starts at the amount {exact / self._size:.10g}, which "
            f"is no number of molecules. {remedy}"
        )

    def _check_units(self, names: list[str]) -> None:
        """Object to reading amounts as counts, if the file says that they are not."""
        sizes = {s: declared_size(self._model, self._species[s]) or 1 for s in names}
        molar = [s for s in names if sizes[s] != 1]
        for name in (s for s in molar if s in self._given):
            # An amount so small that it is a possible count in the declared unit is
            # meant in that unit, and so are the laws.
            try:
                amount = self._written_amount(name) or 0.0
            except ValueError:  # which is why the user gave a count
                continue
            if 0 < amount < 1 <= amount * sizes[name] < LARGEST_COUNT:
                raise ValueError(
                    f"Species {name!r} starts at the amount {amount:.10g} in the file, "
                    "so its laws are not in molecules, and initial= does not convert "
                    f"them. {_ASK_FOR_SIZE}"
                )
        if molar:
            warn(
                f"Species {molar[0]!r} is declared in moles or another multiple of "
                "molecules (the mole is the default in level 2), but amounts were read "
                f"as counts. {_ASK_FOR_SIZE} If they are counts, pass size=1."
            )

    def _resolve(self, name: str) -> Formula:
        """Return what a name stands for in a formula, or None if it has no value."""
        if name in self._rules:
            return self._translate(
                self._rules[name].getMath(), f"The rule for {name!r}"
            )
        if name in self._species:
            count = name if name in self._variables else self._count(name)
            unit = combine("times", self._size, self._volume(name, in_formula=True))
            return count if unit == 1.0 else combine("divide", count, unit)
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

    def _volume(self, name: str, in_formula: bool) -> Formula:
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

    def _count(self, name: str) -> float:
        """Return the molecules of a species at the start, before any rounding."""
        if name in self._given:
            return float(self._given[name])
        if name not in self._counts:
            if (amount := self._written_amount(name)) is None:
                raise ValueError(
                    f"Species {name!r} has no initial amount. Pass "
                    f"initial={{{name!r}: ...}}."
                )
            self._counts[name] = self._size * amount
        return self._counts[name]

    def _written_amount(self, name: str) -> float | None:
        species = self._species[name]
        if name in self._assignments:
            volume = self._volume(name, in_formula=True)
            return self._assigned(name) * self._at_start(volume)
        if species.isSetInitialAmount():
            return species.getInitialAmount()
        if species.isSetInitialConcentration():
            volume = self._volume(name, in_formula=False)
            return species.getInitialConcentration() * self._at_start(volume)
        return None

    def _assigned(self, name: str) -> float:
        owner = f"The initial assignment to {name!r}"
        return self._translate(
            self._assignments[name].getMath(), owner, then=self._at_start
        )

    def _at_start(self, formula: Formula) -> float:
        return float(
            value_of(formula, {s: self._count(s) for s in species_in(formula)})
        )

    def _law(self, reaction: Any) -> Formula:
        owner = f"The law of reaction {reaction.getId()!r}"
        law = reaction.getKineticLaw()
        if law is None:
            return self._translate(None, owner)
        parameters = map(law.getParameter, range(law.getNumParameters()))
        local = {
            p.getId(): p.getValue() if p.isSetValue() else None for p in parameters
        }
        return self._translate(law.getMath(), owner, local)

    def _step(self, reaction: Any) -> Step:
        name = reaction.getId()
        if reaction.isSetFast() and reaction.getFast():
            raise ValueError(
                f"Reaction {name!r} is marked fast, so it has no propensity. Give it "
                "finite rates."
            )
        reactants = self._side(reaction.getListOfReactants(), name)
        products = self._side(reaction.getListOfProducts(), name)
        law = self._law(reaction)
        if self._size != 1:
            law = combine("times", self._size, law)
        return Step(name, reactants, products, law, reaction.getReversible())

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
    allowed = min(_WHOLE * amount, _WHOLE_AT_MOST + 4 * EPS * amount)
    if 0 <= amount < LARGEST_COUNT and abs(amount - round(amount)) <= allowed:
        return round(amount)
    return None
