"""The XML of a file, measured and written out again as libSBML can be trusted with it.

libSBML recurses once for each level of nesting, reads ``<cn>1,5</cn>`` as 1, and
rejects a model for a fault in its drawing. So it is given a copy that is within limits,
has its numbers checked, and lacks the parts that say nothing of the dynamics. Every
element stays on its line, for messages.
"""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import NoReturn
from xml.parsers import expat
from xml.sax.saxutils import escape

MOST_DEPTH = 200
MOST_SPECIES = 1000
MOST_REACTIONS = 10_000
MOST_OPERANDS = 2000
#: Of a formula. libSBML turns the operands of a sum or product into as many levels of
#: nesting, and this many fit in a stack of 1 MiB.
MOST_NODES = 20_000

_MOST_CHILDREN = {
    "listOfSpecies": (MOST_SPECIES, "species"),
    "listOfReactions": (MOST_REACTIONS, "reactions"),
    "apply": (MOST_OPERANDS, "operands in one formula"),
    "piecewise": (MOST_OPERANDS, "operands in one formula"),
}
_COMMENTARY = ("notes", "annotation", "annotation-xml", "listOfConstraints")
_UNREAD_PACKAGES = re.compile(r"/(layout|render|groups|fbc)/version\d|/bcb/sbml/")
#: Level 3 has no defaults, but many files rely on those of level 2.
_DEFAULTS = {
    "unit": {"exponent": "1", "scale": "0", "multiplier": "1"},
    "compartment": {"constant": "true"},
    "species": dict.fromkeys(
        ("hasOnlySubstanceUnits", "boundaryCondition", "constant"), "false"
    ),
    "parameter": {"constant": "true"},
    "reaction": {"reversible": "true", "fast": "false"},
    "speciesReference": {"stoichiometry": "1", "constant": "true"},
    "event": {"useValuesFromTriggerTime": "true"},
    "trigger": {"initialValue": "true", "persistent": "true"},
}
_INTEGER = r"[-+]?[0-9]+"
_DECIMAL = r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)"
#: For each type of <cn>, its text, with "|" for <sep/>.
_NUMBERS = {
    "real": rf"{_DECIMAL}(?:[eE]{_INTEGER})?",
    "integer": rf"{_INTEGER}(?:\.0*)?",
    "e-notation": rf"{_DECIMAL}\s*\|\s*{_INTEGER}",
    "rational": rf"{_INTEGER}\s*\|\s*\+?0*[1-9][0-9]*",
}
_IN_ATTRIBUTES = {'"': "&quot;", "\n": " ", "\r": " "}


def plain_copy(text: str) -> tuple[str, list[str]]:
    """Return the text for libSBML, and the missing attributes that were filled in."""
    copy = _Copy()
    try:
        copy.parser.Parse(text, True)
    except (expat.ExpatError, UnicodeError) as error:
        raise ValueError(
            f"The file is not well-formed XML: {error}. Export the model again."
        ) from None
    return "".join(copy.parts), list(copy.assumed)


@dataclass
class _Element:
    tag: str
    attributes: dict[str, str]
    is_kept: bool
    children: int = 0
    #: Of the deepest child, in libSBML's tree.
    height: int = 0


class _Copy:
    """The handlers of one pass over the text."""

    def __init__(self) -> None:
        self.parts: list[str] = []
        self.assumed: dict[str, None] = {}
        self._path: list[_Element] = []
        self._namespaces: dict[str, str] = {}
        self._number: list[str] | None = None
        self._line = 1
        self.parser = parser = expat.ParserCreate(namespace_separator=" ")
        parser.namespace_prefixes = True
        parser.StartNamespaceDeclHandler = self._declare
        parser.StartElementHandler, parser.EndElementHandler = self._start, self._end
        parser.CharacterDataHandler = self._text
        parser.EntityDeclHandler = lambda *_: self._refuse(
            "an XML entity, which SBML never needs", "Write its text out."
        )

    def _refuse(self, what: str, remedy: str = "Simplify the model.") -> NoReturn:
        line = self.parser.CurrentLineNumber
        raise ValueError(f"The file has {what}, at line {line}. {remedy}")

    def _declare(self, prefix: str | None, uri: str | None) -> None:
        if not _UNREAD_PACKAGES.search(uri or ""):
            self._namespaces[f"xmlns:{prefix}" if prefix else "xmlns"] = uri or ""

    def _start(self, name: str, attributes: dict[str, str]) -> None:
        namespaces, self._namespaces = self._namespaces, {}
        tag = _prefixed(name).rpartition(":")[2]
        is_kept = not (
            (self._path and not self._path[-1].is_kept)
            or tag in _COMMENTARY
            or _UNREAD_PACKAGES.search(name)
        )
        if is_kept:
            attributes = {
                key: value
                for key, value in attributes.items()
                if not _UNREAD_PACKAGES.search(key)
            }
        if not self._path:
            _check_root(tag, attributes)
        elif is_kept:
            self._count_child(tag)
        self._path.append(_Element(tag, attributes, is_kept))
        if len(self._path) > MOST_DEPTH:
            self._refuse(f"elements nested deeper than the limit of {MOST_DEPTH}")
        if self._number is not None:
            self._number.append("|" if tag == "sep" else f"<{tag}>")
        elif is_kept:
            self._open(_prefixed(name), namespaces)

    def _count_child(self, tag: str) -> None:
        parent = self._path[-1]
        parent.children += 1
        if parent.tag in _MOST_CHILDREN:
            most, what = _MOST_CHILDREN[parent.tag]
            if parent.children > most:
                self._refuse(f"more than the limit of {most:,} {what}")
        if tag in ("logbase", "degree") and parent.children != 2:
            self._refuse(f"<{tag}> after an operand", "Put it first.")

    def _open(self, name: str, namespaces: dict[str, str]) -> None:
        element = self._path[-1]
        stated = {_prefixed(key): value for key, value in element.attributes.items()}
        if element.tag == "cn":
            self._number = []
            stated.pop("type", None)
        stated |= self._defaults(element) | namespaces
        line = self.parser.CurrentLineNumber
        self.parts += ["\n" * (line - self._line), "<", name]
        self.parts += [f' {k}="{escape(v, _IN_ATTRIBUTES)}"' for k, v in stated.items()]
        self.parts.append(">")
        self._line = line

    def _defaults(self, element: _Element) -> dict[str, str]:
        root, stated = self._path[0].attributes, element.attributes
        if root.get("level") != "3" or element.tag not in _DEFAULTS:
            return {}
        missing = {k: v for k, v in _DEFAULTS[element.tag].items() if k not in stated}
        if root.get("version") != "1":  # later versions have no fast reactions
            missing.pop("fast", None)
        if "id" in stated:  # an assignment may give the value
            missing.pop("stoichiometry", None)
        self.assumed |= {f'{element.tag} {k}="{v}"': None for k, v in missing.items()}
        return missing

    def _text(self, text: str) -> None:
        if self._number is not None:
            self._number.append(text)
        elif self._path[-1].is_kept:
            self.parts.append(escape(text).replace("\n", " "))

    def _end(self, name: str) -> None:
        element = self._path.pop()
        if not element.is_kept:
            return
        if self._number is not None:
            if element.tag != "cn":
                return
            self.parts.append(self._value("".join(self._number), element.attributes))
            self._number = None
        self.parts.append(f"</{_prefixed(name)}>")
        height = element.height + (element.children if element.tag == "apply" else 0)
        if height > MOST_NODES + MOST_DEPTH:
            self._refuse(
                f"more than the limit of {MOST_NODES:,} operations in a formula"
            )
        if self._path:
            self._path[-1].height = max(self._path[-1].height, height)

    def _value(self, text: str, attributes: dict[str, str]) -> str:
        """Return the text of a <cn> as that of a real number."""
        kind, text = attributes.get("type", "real"), text.strip()
        is_decimal = attributes.get("base", "10") == "10"
        if not (is_decimal and kind in _NUMBERS and re.fullmatch(_NUMBERS[kind], text)):
            self._refuse(
                f"{text.replace('|', '<sep/>')[:40]!r} for a number of type {kind!r}",
                "Write it in decimal digits, as in <cn>1.5</cn>.",
            )
        first, _, second = map(str.strip, text.partition("|"))
        if kind == "rational":
            return repr(float(first) / float(second))
        return f"{first}e{second}" if second else first


def _prefixed(name: str) -> str:
    """Return a name as the file has it, from expat's "namespace name prefix"."""
    return ":".join(name.split(" ")[:0:-1]) or name


def _check_root(tag: str, attributes: dict[str, str]) -> None:
    if tag != "sbml":
        raise ValueError(f"The file holds <{tag}>, not <sbml>. Export it as SBML.")
    for name, value in attributes.items():
        if _prefixed(name).endswith(":required") and value.strip() in ("true", "1"):
            package = name.split()[0].rstrip("/").split("/")[-2:][0]
            raise ValueError(
                f"The file requires the SBML package {package!r}, and only core SBML "
                "is read. Flatten the model, or export it without the package."
            )
