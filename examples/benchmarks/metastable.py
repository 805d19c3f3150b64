"""The whole family of metastable chains in the tests, against their closed forms."""

import runpy
import time
import warnings
from collections import defaultdict
from pathlib import Path

import numpy as np
from report import number, table

from lowrank_perron import stationary_distribution

FAMILY = Path(__file__).parents[2] / "tests" / "metastable.py"
#: An answer is right if its 1-norm error is below this. The default rank_tol is 1e-4
#: in the Frobenius norm, which is the more lenient of the two.
RIGHT = 1e-2


def _outcome(case):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        start = time.perf_counter()
        result = stationary_distribution(case.chain)
        seconds = time.perf_counter() - start
    error = np.abs(result.eigenmatrix.toarray() - case.exact).sum()
    quiet, right = not caught, error < RIGHT
    violated = error > result.error_bound
    counts = quiet and right, result.proven, not quiet, quiet and not right, violated
    return *counts, error, seconds


def metastable(quick, curves):
    """Count the right answers, the warnings, the silent errors and the false bounds."""
    family, outcomes = runpy.run_path(str(FAMILY)), defaultdict(list)
    for seed in range(len(family["KINDS"]) if quick else family["COUNT"]):
        case = family["case"](seed, 40 if quick else None)
        outcomes[case.kind].append(_outcome(case))
    outcomes["all"] = [outcome for kind in outcomes.values() for outcome in kind]
    rows = []
    for kind, found in outcomes.items():
        *counts, errors, seconds = np.array(found).T
        figures = [len(found), *(int(count.sum()) for count in counts)]
        timings = number(np.median(seconds)), number(seconds.max())
        rows.append((kind, *map(str, figures), f"{errors.max():.0e}", *timings))
    header = (
        "Kind",
        "Chains",
        "Right, no warning",
        "Proven",
        "Warned",
        "Silently wrong",
        "Bound violated",
        "Worst 1-norm error",
        "Median seconds",
        "Most seconds",
    )
    return f"### Metastable chains, on default options\n\n{table(header, rows)}"
