"""The whole family of metastable chains in the tests, against their closed forms."""

import runpy
import time
import warnings
from pathlib import Path

import numpy as np
from report import number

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
    family = runpy.run_path(str(FAMILY))
    seeds = range(len(family["KINDS"]) if quick else family["COUNT"])
    outcomes = [_outcome(family["case"](seed, 40 if quick else None)) for seed in seeds]
    *counts, errors, seconds = np.array(outcomes).T
    right, proven, warned, wrong, violated = (int(count.sum()) for count in counts)
    return (
        f"Of {len(outcomes)} **metastable chains** with closed forms, on grids of up "
        f"to 600 by 600, {right} are within {RIGHT} with no warning, {proven} are "
        f"proved, {warned} warn, {wrong} are silently wrong, and {violated} violate "
        f"their bound. The worst error is {errors.max():.0e} in the 1-norm. The median "
        f"call takes {number(np.median(seconds))} s, and the longest "
        f"{number(seconds.max())} s."
    )
