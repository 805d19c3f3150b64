"""Trains against what their fields run: DMRG for a root, and simulation for a mean.

Everything runs on one thread. Building an operator is off the clock, for all solvers.
"""

import importlib.util
import itertools
import sys
import time
import warnings
from collections import defaultdict
from functools import partial
from unittest import mock

import dmrg
import lattice_models as models
import many_axes_family as family
import numpy as np
import simulation
from measure import OutOfTime, best_time, cpu_limit
from report import number, table
from threadpoolctl import threadpool_limits

import lowrank_perron as lrp
from lowrank_perron._run import run

ROOT_ERROR, MEAN_ERROR = 1e-7, 1e-3
MOST_SWEEPS = 30
MOST_SECONDS = 40


def _ours(call, most_seconds=MOST_SECONDS, repeats=5):
    """Return the seconds, the result, and a cell with the time and any warning."""
    try:
        with warnings.catch_warnings(record=True) as caught, cpu_limit(most_seconds):
            warnings.simplefilter("always")
            seconds, result = best_time(call, 1.0, repeats)
    except OutOfTime:
        return np.nan, None, f"over {most_seconds}"
    for warning in caught:
        print(warning.message, file=sys.stderr)
    kinds = {f" ({warning.category.__name__})" for warning in caught}
    return seconds, result, number(seconds) + "".join(sorted(kinds))


def _missing(package):
    return importlib.util.find_spec(package) is None


def _sweep_seconds(set_up, root):
    """Return the least time of a few runs, each stopped as soon as it is accurate."""
    times = []
    while len(times) < 3 and sum(times) < 2:
        roots = itertools.islice(set_up(), MOST_SWEEPS)
        start = time.perf_counter()
        if not any(abs(found / root - 1) <= ROOT_ERROR for found in roots):
            return np.inf
        times.append(time.perf_counter() - start)
    return min(times)


def _converged(roots):
    for last, root in itertools.pairwise(itertools.islice(roots, MOST_SWEEPS)):
        if abs(last / root - 1) < 1e-3 * ROOT_ERROR:
            return root
    raise RuntimeError("The reference did not converge.")


#: The model, its symmetric form and its length. Then what the peers are told: vectors
#: that their start repeats, their fastest rank and Lanczos steps, and a charge.
ROOTS = (
    (models.east, partial(models.east, symmetric=True), 100, [(3, 2)], 12, 12, None),
    (models.ising, models.ising, 100, [(1, 1)], 12, 4, None),
    (models.heisenberg, models.heisenberg, 50, [(1, 0), (0, 1)], 40, 4, "Sz"),
)


@threadpool_limits.wrap(1)
def train_roots(quick, curves):
    """Race DMRG to a root. The reference is the short DMRG at twice the rank."""
    rows = []
    for build, symmetric, n, pattern, rank, steps, conserve in ROOTS:
        n = 14 if quick else n
        start = [v / np.linalg.norm(v) for v in pattern] * (n // len(pattern))
        root = _converged(dmrg.numpy_dmrg(symmetric(n), start, 2 * rank, 2 * steps))
        A = lrp.KroneckerOperator(build(n), grid_shape=(2,) * n)
        ours, result, cell = _ours(
            partial(
                lrp.eigs_nonneg_lowrank, A, return_eigenvectors=False, tol=ROOT_ERROR
            )
        )
        error = f"{abs(result.eigenvalue / root - 1):.0e}" if result else ""
        row = [f"`{build.__name__}({n})`", f"{root:.8f}", error, cell, str(rank)]
        told = symmetric(n), start, rank, steps
        short = _sweep_seconds(partial(dmrg.numpy_dmrg, *told), root)
        row += map(number, (short, short / ours))
        if _missing("tenpy"):
            row += ["not installed", ""]
        else:
            tenpy = _sweep_seconds(partial(dmrg.tenpy_dmrg, *told, conserve), root)
            row += map(number, (tenpy, tenpy / ours))
        rows.append(row)
    header = "Model", "Root", "Our error", "Ours, s", "Peers' rank"
    return table((*header, "NumPy DMRG, s", "Ratio", "TeNPy, s", "Ratio"), rows)


#: Each model, with its size and a small one.
MEANS = (
    (models.karate_club, 34, 8),
    (models.langmuir, 100, 8),
    (models.repressilator, 3, 1),
    (models.production_line, 10, 3),
    (models.tasep, 100, 8),
)


@threadpool_limits.wrap(1)
def train_means(quick, curves):
    """Race simulation to a mean."""
    if _missing("numba"):
        return "The simulations need numba, which is not installed."
    rows, steps = [], 10**5 if quick else 2 * 10**7
    for build, large, small in MEANS:
        size = small if quick else large
        case, functions = build(size)
        chain, plain = family.operator(case), next(iter(functions.values()))
        ours, result, cell = _ours(
            partial(lrp.stationary_mean, chain, plain, rtol=MEAN_ERROR)
        )
        for quantity, f in functions.items():
            runs = (
                simulation.direct(case, f, steps),
                simulation.rejection(case, f, 8 * steps),
            )
            best = min(runs, key=lambda estimate: estimate.standard_error)
            row = [f"`{build.__name__}({size})`", quantity]
            row += [f"{result.value:.5f}" if result else ""]
            row += [f"{best.mean:.5f} ± {best.standard_error:.5f}", cell]
            for estimate in runs:
                seconds = estimate.seconds_for(MEAN_ERROR)
                row += map(number, (seconds, seconds / ours))
            rows.append(row)
    header = "Model", "Mean", "Ours", "Simulated", "Ours, s"
    return table((*header, "Gillespie, s", "Ratio", "Rejection, s", "Ratio"), rows)


def _in_stages(chain, seconds):
    """Make the default call, and add the seconds of two stages to their lists."""

    def timed(name):
        stage = getattr(run, name)

        def wrapper(*arguments):
            spent, answer = best_time(partial(stage, *arguments), repeats=1)
            seconds[name].append(spent)
            return answer

        return mock.patch.object(run, name, wrapper)

    with timed("solve_signed"), timed("compressed"):
        return lrp.stationary_distribution(chain)


#: The rates in and out, and the current. The second's is exact to 1e-9 from 50 sites.
PHASES = (
    ("maximal current", 1.0, 1.0, lambda n: (n + 2) / (4 * n + 2)),
    ("high density", 0.8, 0.2, lambda n: 0.16),
)


@threadpool_limits.wrap(1)
def train_lengths(quick, curves):
    """The default call on ever longer lanes of the exclusion process."""
    rows = []
    lrp.stationary_distribution(lrp.gallery.exclusion_process(24))  # lazy imports
    for phase, inflow, outflow, exact in PHASES:
        times = []
        for n in (24, 32) if quick else (50, 100, 200, 500):
            chain = lrp.gallery.exclusion_process(n, inflow=inflow, outflow=outflow)
            stages = defaultdict(list)
            call = partial(_in_stages, chain, stages)
            seconds, result, cell = _ours(call, 2 * MOST_SECONDS)
            times.append(seconds)
            figures = [""] * 6
            if result:
                solve, fit = min(stages["solve_signed"]), min(stages["compressed"])
                X = result.eigenmatrix
                figures = [
                    *map(number, (seconds / times[0], solve, fit)),
                    f"{result.uncompressed.rank} and {X.rank}",
                    f"{result.error_estimate:.1e}",
                    f"{abs(outflow * X.marginal(n - 1)[1] / exact(n) - 1):.0e}",
                ]
            rows.append((phase, str(n), cell, *figures))
    header = "Phase", "Sites", "Whole call, s", "Over the first", "Solve, s", "Fit, s"
    ranks = "Signed and nonnegative rank"
    return table((*header, ranks, "Error estimate", "Error of the current"), rows)
