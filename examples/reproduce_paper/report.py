"""The results as Markdown, which also reads well in a terminal."""

import os
import platform
import re
from importlib.metadata import version
from pathlib import Path

import numpy as np
import published
from threadpoolctl import threadpool_info

START, END = "<!-- results: start -->", "<!-- results: end -->"

_HEADER = (
    "Method",
    "From",
    "Time (s)",
    "RelErr",
    "Residual",
    "Eigenvalue error",
    "Negative entries",
)
_FORMATS = ("{:.3g}", "{:.2e}", "{:.3e}", "{:.2e}", "{:.0f}")
_DEVIATIONS = {"g": "{:.1g}", "e": "{:.0e}", "f": "{:.0f}"}
_LABELS = {
    "svd": "+SVD",
    "nmf": "+NMF",
    "psi": "PSI",
    "rneg": "RNeg",
    "auto": "default",
}


def machine():
    cpuinfo = Path("/proc/cpuinfo")
    text = cpuinfo.read_text() if cpuinfo.exists() else ""
    model = re.search(r"model name\s*: (.*)", text)
    processor = model[1] if model else platform.processor() or platform.machine()
    pools = [pool for pool in threadpool_info() if pool["user_api"] == "blas"]
    threads = max((pool["num_threads"] for pool in pools), default="unknown")
    packages = (
        f"{name} {version(name)}" for name in ("numpy", "scipy", "scikit-learn")
    )
    return (
        f"Measured on {processor} ({os.cpu_count()} cores, BLAS threads: {threads}), "
        f"{platform.system()}, Python {platform.python_version()}, "
        f"{', '.join(packages)}."
    )


def example_1(stationary):
    return (
        "### Example 1\n\n"
        f"RNeg at rank 1 gives the stationary state `{_matrix(stationary)}`."
    )


def example_2(matrices):
    rows = []
    for name, X in matrices.items():
        printed, distance = published.EXAMPLE_2[name]
        ours = np.linalg.norm(X - matrices["X*"])
        rows.append((name, "paper", _matrix(printed), f"{distance:.4f}"))
        rows.append(("", "ours", _matrix(X), f"{ours:.4f}"))
    header = "Method", "From", "Matrix, by rows", "Distance from X*"
    return f"### Example 2\n\n{_markdown(header, rows)}"


def table(experiment, ours):
    theirs = published.table(experiment.number) if experiment.is_published else {}
    labels = {
        "reference": "Power" if experiment.reference == "power" else "EIGS",
        **_LABELS,
    }
    rows, notes = [], []
    for method, values in ours.items():
        label = labels[method]
        if method in theirs:
            rows.append((label, "paper", *(f.text for f in theirs[method].values())))
        figures = map(_summary, (values[c] for c in published.COLUMNS), _FORMATS)
        rows.append(("" if method in theirs else label, "ours", *figures))
        if short := np.count_nonzero(~values["converged"]):
            notes.append(f"{label} ({short} of {experiment.trials})")
    trials = f"{experiment.trials} trial" + "s" * (experiment.trials > 1)
    caption = f"Ours: {trials}, at most {experiment.steps:,} steps of PSI and of RNeg."
    if notes:
        caption += f" Stopped short of the tolerance: {', '.join(notes)}."
    return (
        f"### Table {experiment.number}: {experiment.title}, rank {experiment.rank}\n\n"
        f"{_markdown(_HEADER, rows)}\n\n{caption}"
    )


def verdicts(claims):
    rows = [(statement, "yes" if holds else "**no**") for statement, holds in claims]
    return f"### Checks\n\n{_markdown(('Statement', 'Holds'), rows)}"


def write(path, sections):
    """Replace what lies between the markers of a page, or append it."""
    page = path.read_text(encoding="utf-8") if path.exists() else ""
    before, _, rest = page.partition(START)
    after = rest.partition(END)[2] or "\n"
    body = "\n\n".join([START, *sections, END])
    path.write_text(before + body + after, encoding="utf-8")


def _summary(values, form):
    """Return the mean, and the deviation where the trials differ visibly."""
    text = form.format(values.mean()) if values.any() else "0"
    if values.std() > 1e-6 * abs(values.mean()):
        text += " ± " + _DEVIATIONS[form[-2]].format(values.std(ddof=1))
    return re.sub(r"e([+-])0(\d)", r"e\1\2", text).replace("e+0", "")


def _matrix(X):
    return "; ".join(" ".join(f"{x:.4f}" for x in row) for row in X)


def _markdown(header, rows):
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    lines = [header, ["-" * width for width in widths], *rows]
    return "\n".join(
        f"| {' | '.join(map(str.ljust, line, widths))} |" for line in lines
    )
