"""Gillespie's direct method for an SBML file, sharing no code with lowrank_perron.

libSBML writes out the functions and evaluates the initial assignments. The laws become
C, and are computed as pairs: the sums of their positive and of their negative terms.
"""

import ctypes
import subprocess
import tempfile
from pathlib import Path

import libsbml
import numpy as np

INFIX = {"and": "&&", "or": "||", "eq": "==", "neq": "!=", "lt": "<", "leq": "<="}
INFIX |= {"gt": ">", "geq": ">=", "+": "+", "-": "-", "*": "*", "/": "/"}
RENAMED = {"ln": "log", "log": "logb_", "abs": "fabs", "ceiling": "ceil", "not": "!"}
RENAMED |= {"power": "pow", "^": "pow", "max": "fmax", "min": "fmin"}


class Simulator:
    """The species that some law reads, and the compiled reactions among them."""

    def __init__(self, path):
        self.document = libsbml.readSBMLFromFile(str(path))
        self.model = model = self.document.getModel()
        self.read = set()
        changing = [
            s.getId()
            for s in model.getListOfSpecies()
            if not (s.getBoundaryCondition() or s.getConstant() or self.rule(s.getId()))
        ]
        self.index = {s: k for k, s in enumerate(changing)}
        libsbml.SBMLTransforms.expandInitialAssignments(model)
        self.laws = [self.pair(*self.law(r)) for r in model.getListOfReactions()]
        self.species = [s for s in changing if s in self.read]
        self.unread = [s for s in changing if s not in self.read]
        self.amounts = np.array([self.amount(s) * (s in self.read) for s in changing])

    def rule(self, name):
        rule = self.model.getAssignmentRuleByVariable(name)
        return rule and self.expanded(rule.getMath())

    def law(self, reaction):
        law = reaction.getKineticLaw()
        parameters = map(law.getParameter, range(law.getNumParameters()))
        return self.expanded(law.getMath()), {
            p.getId(): p.getValue() for p in parameters
        }

    def expanded(self, tree):
        tree, functions = tree.deepCopy(), self.model.getListOfFunctionDefinitions()
        libsbml.SBMLTransforms.replaceFD(tree, functions)
        return tree

    def at_start(self, name):
        return libsbml.SBMLTransforms.evaluateASTNode(self.named(name), self.model)

    def named(self, name):
        node = libsbml.ASTNode(libsbml.AST_NAME)
        node.setName(name)
        return node

    def amount(self, name):
        s = self.model.getSpecies(name)
        if s.isSetInitialAmount():
            return s.getInitialAmount()
        return s.getInitialConcentration() * self.at_start(s.getCompartment())

    def definition(self, node, local):
        """Return the tree that a name stands for, with its local parameters."""
        if node.getType() == libsbml.AST_NAME and (name := node.getName()) not in local:
            if reaction := self.model.getReaction(name):
                return self.law(reaction)
            if rule := self.rule(name):
                return rule, {}
        return None

    def value(self, node, local):
        """Return a tree as an expression in C."""
        if definition := self.definition(node, local):
            return self.value(*definition)
        if node.getType() == libsbml.AST_NAME:
            name = node.getName()
            return number(local[name]) if name in local else self.symbol(name)
        if not node.getNumChildren():
            return number(libsbml.SBMLTransforms.evaluateASTNode(node))
        name = node.getCharacter() if node.isOperator() else node.getName()
        parts = [self.value(child, local) for child in children(node)]
        if name == "piecewise":
            pieces = zip(parts[::2], parts[1::2], strict=False)
            last = parts[-1] if len(parts) % 2 else "NAN"
            return f"({''.join(f'{test}?{x}:' for x, test in pieces)}{last})"
        if name in INFIX and len(parts) > 1:
            return f"(1.0*({f' {INFIX[name]} '.join(parts)}))"
        if name in INFIX:
            return f"({'-' * (name == '-')}{parts[0]})"
        return f"({RENAMED.get(name, name)}({','.join(parts)}))"

    def symbol(self, name):
        if (s := self.model.getSpecies(name)) is None:
            return number(self.at_start(name))
        if name in self.index:
            self.read.add(name)
        amount = (
            f"x[{self.index[name]}]"
            if name in self.index
            else number(self.amount(name))
        )
        cell = self.model.getCompartment(s.getCompartment())
        if s.getHasOnlySubstanceUnits() or cell.getSpatialDimensionsAsDouble() == 0:
            return amount
        return f"({amount}/{self.value(self.named(cell.getId()), {})})"

    def pair(self, node, local, is_term=False):
        """Return C for the two sums. A product within a difference is one term."""
        if definition := self.definition(node, local):
            return self.pair(*definition, is_term)
        parts = children(node)
        name = node.getCharacter() if node.isOperator() and parts else None
        if name == "/" and not is_term:
            divisor = self.value(parts[1], local)
            return f"times({self.pair(parts[0], local)},term(1/{divisor}))"
        if name in ("+", "-") or (name == "*" and not is_term):
            first, *others = (
                self.pair(x, local, is_term or (name == "-" and len(parts) > 1))
                for x in parts
            )
            operation = {"+": "plus", "-": "minus", "*": "times"}[name]
            for other in others:
                first = f"{operation}({first},{other})"
            return f"minus(term(0),{first})" if name == "-" and not others else first
        return f"term({self.value(node, local)})"

    def changes(self):
        changes = np.zeros((len(self.laws), len(self.index)))
        for row, r in zip(changes, self.model.getListOfReactions(), strict=True):
            for sign, side in (-1, r.getListOfReactants()), (1, r.getListOfProducts()):
                for reference in side:
                    count = reference.getStoichiometry()
                    if reference.isSetStoichiometryMath():
                        tree = reference.getStoichiometryMath().getMath()
                        count = libsbml.SBMLTransforms.evaluateASTNode(tree, self.model)
                    if reference.getSpecies() in self.read:
                        row[self.index[reference.getSpecies()]] += sign * count
        return changes

    def compile(self, optimisation="-O1"):
        rows = ",".join(f"{{{','.join(map(number, row))}}}" for row in self.changes())
        flags = (str(int(r.getReversible())) for r in self.model.getListOfReactions())
        laws = (f"law[{k}] = {code};" for k, code in enumerate(self.laws))
        header = (
            f"enum {{ N = {len(self.index)}, R = {len(self.laws)} }};\n"
            f"static const double change[R][N] = {{{rows}}};\n"
            f"static const int reversible[R] = {{{','.join(flags)}}};\n"
            f"#define LAWS {' '.join(laws)}\n"
        )
        source = header + Path(__file__).with_suffix(".c").read_text()
        with tempfile.TemporaryDirectory() as folder:
            command = f"cc {optimisation} -shared -fPIC -x c - -lm -o".split()
            subprocess.run(
                [*command, f"{folder}/a.so"], input=source, text=True, check=True
            )
            self.library = ctypes.CDLL(f"{folder}/a.so")

    def run(self, size, runs, steps):
        """Return each run's mean, mean square and peak, for each of `species`.

        The first half of a run is dropped. None means that a law was no rate.
        """
        start, found = (
            np.rint(size * self.amounts),
            np.zeros((runs, 3, len(self.index))),
        )
        size = ctypes.c_double(size)
        self.library.find_net_rates(size)
        for seed, out in enumerate(found):
            if self.library.simulate(size, start.ctypes, steps, seed, out.ctypes):
                return None
        return found[:, :, [self.index[s] for s in self.species]]


def children(node):
    return [node.getChild(k) for k in range(node.getNumChildren())]


def number(x):
    return f"({float(x)!r})".replace("inf", "INFINITY").replace("nan", "NAN")
