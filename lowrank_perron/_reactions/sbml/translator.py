"""From libSBML's parsed trees to formulas, with functions and rules written out."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from .document import import_libsbml
from .formulas import BINARY, OPERATIONS, VARIADIC, Formula, combine
from .markup import MOST_DEPTH, MOST_NODES


class Translator:
    """Writes libSBML's trees out as formulas, with every name resolved."""

    def __init__(self, model: Any, resolve: Callable[[str], Formula]) -> None:
        self._libsbml = libsbml = import_libsbml()
        self._definitions = {f.getId(): f for f in model.getListOfFunctionDefinitions()}
        self._resolve = resolve
        self._names = {
            getattr(libsbml, f"AST_{kind}{name.upper()}", None): name
            for name in OPERATIONS
            for kind in ("", "FUNCTION_", "LOGICAL_", "RELATIONAL_")
        }
        self._refused = {
            libsbml.AST_NAME_TIME: "depends on time",
            libsbml.AST_FUNCTION_DELAY: "has a delay",
            libsbml.AST_FUNCTION_RATE_OF: "uses rateOf",
        }
        self._owners: list[str] = []
        self._depth = self._nodes = 0

    def translate(
        self,
        tree: Any,
        owner: str,
        local: Mapping[str, Formula] | None = None,
        then: Callable[[Formula], Formula] = lambda formula: formula,
    ) -> Formula:
        """Return `then` of a tree's formula, which errors call `owner`."""
        if owner in self._owners:
            raise ValueError(
                f"{owner} is defined in terms of itself. Break the circle."
            )
        if not self._owners:
            self._nodes = 0
        self._owners.append(owner)
        formula = then(self._formula(tree, local or {}))
        self._owners.pop()
        return formula

    def _error(self, fault: str) -> ValueError:
        first, last = self._owners[0], self._owners[-1]
        through = f", through {last[0].lower()}{last[1:]}," if last != first else ""
        return ValueError(f"{first}{through} {fault}")

    def _formula(self, node: Any, local: Mapping[str, Formula]) -> Formula:
        if node is None:
            raise self._error("has no formula. Give it one.")
        self._count(1)
        self._depth += 1
        # A rule or a function takes as many of Python's frames as three levels.
        if self._depth + 2 * len(self._owners) > MOST_DEPTH:
            raise self._error(f"is nested deeper than the limit of {MOST_DEPTH}.")
        formula = self._node(node, local)
        self._depth -= 1
        return formula

    def _count(self, nodes: int) -> None:
        self._nodes += nodes
        if self._nodes > MOST_NODES:
            raise self._error(f"has more than the limit of {MOST_NODES:,} operations.")

    def _node(self, node: Any, local: Mapping[str, Formula]) -> Formula:
        libsbml, kind = self._libsbml, node.getType()
        if kind in self._refused:
            raise self._error(
                f"{self._refused[kind]}, which has no stationary meaning. Replace that "
                "by a constant, or by further reactions."
            )
        if kind == libsbml.AST_NAME:
            return self._name((node.getName() or "").strip(), local)
        if kind == libsbml.AST_CONSTANT_E or kind == libsbml.AST_CONSTANT_PI:
            return math.e if kind == libsbml.AST_CONSTANT_E else math.pi
        if node.isNumber() or node.isConstant():
            return float(node.getValue())
        operands = [self._formula(child, local) for child in self._operands(node)]
        if kind == libsbml.AST_FUNCTION:
            return self._call(node.getName(), operands)
        name = self._names.get(kind)
        if name is None:
            raise self._error(f"uses {node.getName()!r}, which is not supported.")
        if name == "minus" and len(operands) == 1:
            return combine("times", -1.0, *operands)
        if name not in VARIADIC and len(operands) != 1 + (name in BINARY):
            raise self._error(f"gives {name!r} {len(operands)} operands. Correct it.")
        return combine(name, *operands)

    def _operands(self, node: Any) -> Iterator[Any]:
        """Yield the children, undoing the nesting of a long sum or product."""
        kind = node.getType()
        flattens = kind in (self._libsbml.AST_PLUS, self._libsbml.AST_TIMES)
        pending = [node]
        while pending:
            part = pending.pop()
            if part is node or (flattens and part.getType() == kind):
                pending += map(part.getChild, reversed(range(part.getNumChildren())))
            else:
                yield part

    def _name(self, name: str, local: Mapping[str, Formula]) -> Formula:
        if name in local:
            self._admit(local[name])
        formula = local[name] if name in local else self._resolve(name)
        if formula is None:
            raise self._error(f"uses {name!r}, which has no value. Give it one.")
        return formula

    def _admit(self, argument: Formula) -> None:
        """Count a function's argument against the limits, each time that it is used."""
        level, depth = [argument], self._depth
        while level:
            self._count(len(level))
            level = [x for part in level if isinstance(part, tuple) for x in part[1:]]
            if (depth := depth + 1) > MOST_DEPTH:
                raise self._error(f"is nested deeper than the limit of {MOST_DEPTH}.")

    def _call(self, name: str, operands: list[Formula]) -> Formula:
        definition = self._definitions.get(name)
        if definition is None:
            raise self._error(f"calls {name!r}, which is not defined. Define it.")
        count = definition.getNumArguments()
        if count != len(operands):
            raise self._error(f"gives {name!r} {len(operands)} arguments, not {count}.")
        names = [definition.getArgument(i).getName() for i in range(count)]
        arguments = dict(zip(names, operands, strict=True))
        return self.translate(definition.getBody(), f"Function {name!r}", arguments)
