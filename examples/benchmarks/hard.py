"""The default call on families that are hard for a train, against their exact answers.

To run some of them: ``python examples/benchmarks/hard.py flattest hard_core:3``.
"""

import sys
import time
import warnings
from collections import Counter
from typing import NamedTuple

import hard_families
import hard_further
import many_axes_family
import numpy as np
from measure import OutOfTime, cpu_limit
from report import number, table
from threadpoolctl import threadpool_limits

FAMILIES = {f.__name__: f for f in hard_families.FAMILIES + hard_further.FAMILIES}
SEEDS = range(5)
#: The errors that count as right: of each marginal in the 1-norm, and of the root.
MARGINAL_ERROR, ROOT_ERROR = 1e-4, 1e-3
MOST_SECONDS = 30
VERDICTS = RIGHT, WARNED, SLOW, RAISED, WRONG = (
    "Right, no warning",
    "Warned",
    "Slow",
    "Raised",
    "Silently wrong",
)


class Trial(NamedTuple):
    verdict: str
    seconds: float
    detail: str


def member(name, seed, small=False):
    return FAMILIES[name](np.random.default_rng(seed), small)


def errors(problem, eigenvalue, marginals):
    """Return the largest error of a marginal, and the relative error of the root."""
    pairs = zip(marginals, problem.marginals, strict=True)
    marginal = np.max([np.abs(p / p.sum() - exact).sum() for p, exact in pairs])
    root = abs(eigenvalue - problem.eigenvalue) / (abs(problem.eigenvalue) or 1)
    return marginal, root


def trial(problem, most_seconds=MOST_SECONDS):
    """Judge the default call, on one thread. A limit of 0 seconds is no limit."""
    with warnings.catch_warnings(record=True) as caught, threadpool_limits(1):
        warnings.simplefilter("always")
        start = time.process_time()
        try:
            with cpu_limit(most_seconds):
                result = many_axes_family.solve(problem.case)
        except OutOfTime:
            return Trial(SLOW, most_seconds, "stopped")
        except Exception as error:
            return Trial(RAISED, time.process_time() - start, repr(error))
        seconds = time.process_time() - start
    X = result.eigenmatrix
    marginal, root = errors(problem, result.eigenvalue, map(X.marginal, range(X.ndim)))
    detail = f"marginals off by {marginal:.0e}, root by {root:.0e}"
    # A plain UserWarning announces a long wait, and says nothing of the answer.
    if doubts := [warning for warning in caught if warning.category is not UserWarning]:
        return Trial(WARNED, seconds, f"{detail}; {doubts[0].message}")
    is_right = marginal <= MARGINAL_ERROR and root <= ROOT_ERROR
    return Trial(RIGHT if is_right else WRONG, seconds, detail)


def _logged(name, seed, small=False):
    problem = member(name, seed, small)
    verdict, seconds, detail = found = trial(problem)
    line = f"{name}:{seed} ({problem.note}) {verdict}, {number(seconds)} s: {detail}"
    print(line, file=sys.stderr, flush=True)
    return found


def _section(families, quick):
    """Give a row to each family that is not always right, and one to all together."""
    seeds, trials, every = SEEDS[:1] if quick else SEEDS, {}, []
    for name in (f.__name__ for f in families):
        family = [_logged(name, seed, quick) for seed in seeds]
        every += family
        if any(one.verdict != RIGHT for one in family):
            trials[f"`{name}`"] = family
    trials[f"**all {len(families)}**"] = every
    rows = []
    for name, family in trials.items():
        counts = Counter(one.verdict for one in family)
        median = number(np.median([one.seconds for one in family]))
        rows.append((name, *(str(counts[verdict]) for verdict in VERDICTS), median))
    return table(("Family", *VERDICTS, "Median seconds"), rows)


def hard(quick, curves):
    """The sixteen families that the solver was designed on."""
    return _section(hard_families.FAMILIES, quick)


def hard_six(quick, curves):
    """The six that were written after it."""
    return _section(hard_further.FAMILIES, quick)


if __name__ == "__main__":
    for argument in sys.argv[1:]:
        name, _, chosen = argument.partition(":")
        for seed in [int(chosen)] if chosen else SEEDS:
            _logged(name, seed)
