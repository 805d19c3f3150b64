"""What `compare` returns: rows as data, which print as a table."""

from __future__ import annotations

import html
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

_HEADER = (
    "method",
    "time (s)",
    "RelErr",
    "residual",
    "eigenvalue error",
    "negative",
    "",
)


class Row(NamedTuple):
    """One method's measures, as `compare` defines them."""

    method: str
    time: float
    error: float
    residual: float
    eigenvalue_error: float
    n_negative: int
    converged: bool
    note: str


@dataclass(frozen=True, repr=False)
class Comparison:
    """The rows, the name of the reference solver, and a caption with the budget."""

    rows: tuple[Row, ...]
    reference: str
    caption: str

    def __iter__(self) -> Iterator[Row]:
        return iter(self.rows)

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, key: str | int) -> Row:
        if not isinstance(key, str):
            return self.rows[key]
        by_name = {row.method: row for row in self.rows}
        if key not in by_name:
            raise KeyError(f"No row is named {key!r}. Choose from {list(by_name)}.")
        return by_name[key]

    def _cells(self, row: Row) -> tuple[str, ...]:
        labels = {
            "reference": self.reference,
            "svd": f"{self.reference} + svd",
            "nmf": f"{self.reference} + nmf",
        }
        return (
            labels.get(row.method, row.method),
            f"{row.time:.3f}",
            f"{row.error:.2e}",
            f"{row.residual:.2e}",
            f"{row.eigenvalue_error:.2e}",
            str(row.n_negative),
            row.note,
        )

    def __repr__(self) -> str:
        table = [_HEADER, *map(self._cells, self.rows)]
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        lines = [self.caption]
        for label, *figures, note in table:
            aligned = map(str.rjust, figures, widths[1:])
            lines.append("  ".join([label.ljust(widths[0]), *aligned, note]).rstrip())
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        def line(cells: tuple[str, ...], tag: str) -> str:
            inner = "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells)
            return f"<tr>{inner}</tr>"

        body = "".join(line(self._cells(row), "td") for row in self.rows)
        caption = f"<caption>{html.escape(self.caption)}</caption>"
        return f"<table>{caption}{line(_HEADER, 'th')}{body}</table>"
