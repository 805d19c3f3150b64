"""Costs measured against a floor instead of a peer. Each function returns Markdown."""

import cProfile
import os
import pstats
import subprocess
import sys
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from measure import best_time
from report import number, table

from lowrank_perron import eigs_nonneg_lowrank, gallery, stationary_distribution

FACTORED = {"full_size_limit": 0}
PROOF_ENTRIES = ("__init__", "bracket", "hitting_time", "meeting_rate", "residual")


def floor(quick, curves):
    """Time a whole solve in factored applications at its largest working rank."""
    shrink, rows = 10 if quick else 1, []
    for build, size, rank in [
        (gallery.patchy_habitat, 1000, 4),
        (gallery.patchy_habitat, 10_000, 4),
        (gallery.tandem_network, 1023, 8),
        (gallery.random_markov_grid, 2000, 3),
    ]:
        op = build(size // shrink)
        solve, result = best_time(
            partial(eigs_nonneg_lowrank, op, rank, options=FACTORED)
        )
        working = max(step.rank for step in result.history)
        U, V = (np.ones((length, working)) for length in op.grid_shape)
        once = best_time(lambda op=op, U=U, V=V: op.apply_factored(U, V), repeats=30)[0]
        figures = 1e3 * once, 1e3 * solve, solve / once
        name = f"{build.__name__}({size // shrink})"
        rows.append([name, str(working), str(result.n_iter), *map(number, figures)])
    header = (
        "Problem",
        "Working rank",
        "Steps",
        "Application, ms",
        "Solve, ms",
        "Ratio",
    )
    return f"### Distance from the floor\n\n{table(header, rows)}"


def proof(quick, curves):
    """Time the checkers, and the solves that exist only to give them certificates."""
    shrink, rows = 10 if quick else 1, []
    for build, size, rank in [
        (gallery.patchy_habitat, 200, 4),
        (gallery.patchy_habitat, 1000, 4),
        (gallery.patchy_habitat, 5000, 4),
        (gallery.tandem_network, 1023, 8),
        (gallery.tandem_network, 4095, 8),
        (gallery.fork_join, 1000, 8),
        (gallery.random_markov_grid, 2000, 3),
    ]:
        op = build(size // shrink)
        solve = (
            eigs_nonneg_lowrank
            if build is gallery.patchy_habitat
            else stationary_distribution
        )
        call = partial(solve, op, rank, options=FACTORED)
        seconds, result = best_time(call)
        low, high = result.eigenvalue_bounds
        rows.append(
            [
                f"{build.__name__}({size // shrink})",
                number(1e3 * seconds),
                f"{_share_of_proof(call):.0%}",
                f"{high - low:.0e}" if low < high else "",
                f"{result.error_bound:.0e}" if result.error_bound < np.inf else "",
            ]
        )
    header = ("Problem", "Call, ms", "Proof's share", "Bracket's width", "error_bound")
    return f"### What the proof costs in factors\n\n{table(header, rows)}"


def _share_of_proof(call):
    """Return the share of a profile spent below the entries to the proof's code."""
    profile = cProfile.Profile()
    profile.runcall(call)
    stats = pstats.Stats(profile)

    def is_proof(key):
        path = Path(key[0])
        return path.parent.name == "_proof" or path.name in ("hitting.py", "bracket.py")

    # A call counts once: where code of the proof is entered from outside it.
    inside = sum(
        timing[3]
        for key, entry in stats.stats.items()
        if key[2] in PROOF_ENTRIES and is_proof(key)
        for caller, timing in entry[4].items()
        if not is_proof(caller)
    )
    return inside / stats.total_tt


def _printed_step(op, U, V, step=1e-6):
    """Take one step of Algorithm 1 as the paper prints it, forming F."""
    P, Q = op.apply_factored(U, V)
    F = P @ Q.T
    FV, FtU, UtU, VtV = F @ V, F.T @ U, U.T @ U, V.T @ V
    eigenvalue = np.vdot(FV, U)
    U, V = (
        U + step * (FV - eigenvalue * U @ VtV),
        V + step * (FtU - eigenvalue * V @ UtU),
    )
    U, V = np.maximum(U, 0), np.maximum(V, 0)
    root = np.vdot(U.T @ U, V.T @ V) ** 0.25
    return U / root, V / root


def _rneg_step(op, rank, steps):
    """Return the time of a step: a difference of two runs, so that set-up cancels."""

    def run(maxiter):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            eigs_nonneg_lowrank(op, rank, method="rneg", maxiter=maxiter)

    long, short = (
        best_time(lambda n=n: run(n), repeats=5)[0] for n in (steps + 10, 10)
    )
    return (long - short) / steps


def rneg_step(quick, curves):
    rank, rows = 3, []
    for n in (200,) if quick else (2000, 8000, 32_000):
        op = gallery.patchy_habitat(n)
        ours = _rneg_step(op, rank, 20 if quick else 300)
        row = [f"{n:,}", number(1e3 * ours), number(1e9 * ours / (2 * n)), "", ""]
        if n <= 8000:
            U, V = np.random.default_rng(0).random((2, n, rank))
            printed = best_time(lambda op=op, U=U, V=V: _printed_step(op, U, V))[0]
            row[3:] = number(1e3 * printed), number(printed / ours)
        rows.append(row)
    header = ("n", "Step, ms", "ns per m + n", "Step that forms F, ms", "Ratio")
    return f"### One RNeg step, patchy habitat, rank {rank}\n\n{table(header, rows)}"


def import_time(quick, curves):
    code = (
        "from time import perf_counter as now; t = now(); import {}; print(now() - t)"
    )
    times = {"scipy.sparse.linalg": [], "lowrank_perron": []}
    # An installed package has its bytecode cached, as scipy has.
    environment = {**os.environ, "PYTHONDONTWRITEBYTECODE": ""}
    for _ in range(1 if quick else 15):
        for module, runs in times.items():
            runs.append(
                float(
                    subprocess.check_output(
                        [sys.executable, "-c", code.format(module)], env=environment
                    )
                )
            )
    base = min(times["scipy.sparse.linalg"])
    rows = [
        [name, number(min(runs)), f"{min(runs) / base:.2f}"]
        for name, runs in times.items()
    ]
    return f"### Import\n\n{table(('Module', 'Seconds', 'Ratio'), rows)}"
