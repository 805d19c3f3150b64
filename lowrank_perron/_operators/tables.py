"""Matrices from pandas, xarray and the `sparse` package, none of which is imported."""

from __future__ import annotations

import sys
from typing import Any

import numpy as np

from .._validation import is_pydata_sparse

_SHOWN_LABELS = 4


def labels_of(value: Any) -> Any:
    """Return the index of a table or series, or None if it has none of its own."""
    table = _as_pandas(value)
    return None if table is None or _is_default(table.index) else table.index


def is_table(value: Any) -> bool:
    """Recognise a DataFrame or a Series, or an xarray array of as many axes."""
    return _as_pandas(value) is not None


def plain_matrix(
    value: Any, name: str, notes: list[str] | None = None, states: Any = None
) -> Any:
    """Return a table as an array, a pydata matrix as scipy's, and all else as it is.

    A table's columns are matched to its index by label. Both then take the order of
    `states`, if that has the same labels. A reordering is described in `notes`.
    """
    if is_pydata_sparse(value) and value.ndim == 2 and value.fill_value == 0:
        return value.asformat("coo").to_scipy_sparse()
    if (table := _as_pandas(value)) is None:
        return value
    array = table.to_numpy()
    if array.dtype == object and table.isna().to_numpy().any():
        array = table.to_numpy(na_value=np.nan)
    reordered = False
    if table.ndim == 2 and (places := _places(table.columns, table.index, name)):
        matched = np.zeros((len(array),) * 2, dtype=array.dtype)
        matched[:, places] = array
        array, reordered = matched, True
    if (
        states is not None
        and array.shape == (len(states),) * array.ndim
        and (places := _places(table.index, states, name))
    ):
        array, reordered = array[np.ix_(*[np.argsort(places)] * array.ndim)], True
    if reordered and notes is not None:
        order = _listed(table.index if states is None else states)
        notes.append(
            f"{name} was read by its labels, with states in the order {order}."
        )
    return array


def _as_pandas(value: Any) -> Any:
    xarray, pandas = sys.modules.get("xarray"), sys.modules.get("pandas")
    if xarray and isinstance(value, xarray.DataArray) and value.ndim in (1, 2):
        return value.to_pandas()
    is_pandas = pandas and isinstance(value, pandas.DataFrame | pandas.Series)
    return value if is_pandas else None


def _is_default(labels: Any) -> bool:
    return type(labels).__name__ == "RangeIndex" and list(labels[:2]) in ([0], [0, 1])


def _places(labels: Any, states: Any, name: str) -> list[int] | None:
    """Return each label's place among the states, or None to go by position."""
    ours, theirs = list(labels), list(states)
    if not set(ours) & set(theirs):  # read_csv leaves a header as text
        ours, theirs = list(map(str, ours)), list(map(str, theirs))
    if ours == theirs or not set(ours) & set(theirs):
        return None
    if set(ours) != set(theirs) and (_is_default(labels) or _is_default(states)):
        return None
    if len(set(ours)) < len(ours) or len(set(theirs)) < len(theirs):
        raise ValueError(
            f"{name} has a repeated label, so its states cannot be matched by label. "
            "Make the labels unique, or pass .to_numpy() to go by position."
        )
    place = {label: index for index, label in enumerate(theirs)}
    if unknown := [label for label in ours if label not in place]:
        raise ValueError(
            f"{name} has the labels {_listed(unknown)}, which are not among the states "
            f"{_listed(theirs)}. Give every state a row, as with "
            ".reindex(index=states, columns=states, fill_value=0), or pass .to_numpy() "
            "to go by position."
        )
    return [place[label] for label in ours]


def _listed(labels: Any) -> str:
    shown = [str(label) for label in labels[:_SHOWN_LABELS]]
    return "(" + ", ".join(shown + ["..."] * (len(labels) > _SHOWN_LABELS)) + ")"
