"""From a file, as an editor saved it, to libSBML's model.

libSBML reads UTF-8 only, so the text is decoded here.
"""

from __future__ import annotations

import codecs
import os
import re
from typing import Any

from ..._warnings import warn
from .markup import plain_copy

MOST_BYTES = 32 * 2**20

# The marks of UTF-32 begin with those of UTF-16, so they come first. Without a mark,
# the zero bytes around the first "<" tell (XML 1.0, appendix F).
_SIGNATURES = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
    (b"<\0\0\0", "utf-32-le"),
    (b"\0\0\0<", "utf-32-be"),
    (b"<\0", "utf-16-le"),
    (b"\0<", "utf-16-be"),
)
_ARCHIVES = (b"\x1f\x8b", b"PK\x03\x04", b"BZh")
_DECLARED = re.compile(rb"""\s*<\?xml[^>]*?encoding\s*=\s*["']([\w.-]+)["']""")
_PROLOGUE = re.compile(r"[\s\ufeff]*(<\?xml\s[^>]*>)?")


def import_libsbml() -> Any:
    """Return the module, or say how to get it."""
    try:
        import libsbml
    except ImportError as error:
        raise ImportError(
            "read_sbml needs python-libsbml. Install it with "
            "`pip install python-libsbml`, or as the extra lowrank_perron[sbml]."
        ) from error
    return libsbml


def read_document(source: Any) -> Any:
    """Return the libSBML document in a file, checked to hold a plain model."""
    libsbml = import_libsbml()
    content = _content(source)
    text = content if isinstance(content, str) else _decode(content)
    prologue = _PROLOGUE.match(text)
    assert prologue is not None
    # The lines keep their numbers, for messages.
    text = "\n" * prologue[0].count("\n") + text[prologue.end() :]
    if not text.strip():
        raise ValueError("The file is empty. Export the model again.")
    if text.lstrip()[:14].lower() == "<!doctype html":  # as when a download has failed
        raise ValueError("The file is a web page. Download the SBML file itself.")
    text, assumed = plain_copy(text)
    document = libsbml.readSBMLFromString(
        '<?xml version="1.0" encoding="UTF-8"?>' + text
    )
    if document.getLevel() == 1:
        raise ValueError("The file is SBML level 1. Convert it to level 2 or 3.")
    harmless = libsbml.InvalidMetaidSyntax, libsbml.InvalidSBOTermSyntax
    for error in map(document.getError, range(document.getNumErrors())):
        is_fault = error.isError() or error.isFatal()
        if is_fault and error.getErrorId() not in harmless:
            # The message quotes the rule, cites it, and may end with the particulars.
            lines = [line.strip() for line in error.getMessage().splitlines()]
            details = [x for x in lines if x and not x.startswith("Reference:")]
            raise ValueError(
                f"The file is not valid SBML at line {error.getLine()}: "
                + ". ".join([error.getShortMessage(), *details[-1:]]).rstrip(".")
                + "."
            )
    if document.getModel() is None:
        raise ValueError("The file has no <model>. Export the model again.")
    if assumed:
        warn(
            "The file lacks attributes that level 3 requires. These defaults of level "
            f"2 were taken: {', '.join(assumed)}. State any that should differ."
        )
    return document


def _content(source: Any) -> str | bytes:
    content: str | bytes
    if isinstance(source, str) and source.lstrip("\ufeff \t\r\n").startswith("<"):
        content = source
    elif isinstance(source, str | os.PathLike):
        with open(source, "rb") as file:
            content = file.read(MOST_BYTES + 1)
    elif hasattr(source, "read"):
        content = source.read(MOST_BYTES + 1)
    elif isinstance(source, bytes):
        content = source
    else:
        raise TypeError(
            "The source must be a path, an open file or the text of an SBML document, "
            f"got {type(source).__name__}."
        )
    if len(content) > MOST_BYTES:
        raise ValueError(
            f"The file is larger than the limit of {MOST_BYTES // 2**20} MiB. Remove "
            "its annotations, or export only the part that you need."
        )
    return content


def _decode(data: bytes) -> str:
    if data.startswith(_ARCHIVES):
        raise ValueError("The file is compressed. Unpack it, and pass the SBML inside.")
    encoding = next((name for mark, name in _SIGNATURES if data.startswith(mark)), None)
    if encoding is None:
        declared = _DECLARED.match(data)
        encoding = declared[1].decode() if declared else "utf-8"
        if encoding.lower().startswith(("utf", "ucs")):  # the bytes rule out wider ones
            encoding = "utf-8"
    # SBML's identifiers and numbers are ASCII. A byte that does not fit the encoding is
    # in a name or a note, which are not read, or else makes the file invalid.
    try:
        return data.decode(encoding, errors="replace")
    except (LookupError, UnicodeError):
        raise ValueError(
            f"The file declares the unknown encoding {encoding!r}. Save it as UTF-8."
        ) from None
