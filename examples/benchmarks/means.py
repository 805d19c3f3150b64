"""Proved means and passage times: large ones, and a seeded family of exact ones."""

import runpy
import time
from pathlib import Path
from types import SimpleNamespace

import numpy as np
from report import number, table

from lowrank_perron import gallery

FAMILY = Path(__file__).parents[2] / "tests" / "mean_cases.py"


def _timed(case, prove):
    start = time.process_time()
    result, caught = case.run(prove=prove)
    return result, bool(caught), time.process_time() - start


def _large_cases(cases, quick):
    """Yield a name and a case. An exact answer of NaN is unknown."""
    Case, sites = cases.Case, 12 if quick else 30
    c = 63 if quick else 1023
    tandem, jobs = gallery.tandem_network(c), np.arange(c + 1)
    yield "tandem queues: mean length", Case(tandem, ({1: jobs},), np.nan)
    yield "tandem queues: time to 10", Case(tandem, ({1: jobs >= 10}, (0, 0)), np.nan)
    yield "exclusion process: current", cases.lane(None, True, 12 if quick else 50)
    for name, kind in (
        ("noisy voters", cases.voters),
        ("SIS epidemic", cases.epidemic),
        ("Curie-Weiss magnet", cases.magnet),
    ):
        yield f"{name}: one site", kind(np.random.default_rng(0), True, sites)
    chain, down = cases.parts(sites, 2, 1)
    exact = cases.time_to_fail(sites, 2, 1)
    yield (
        "parts: time until all fail",
        Case(chain, (down, (0,) * sites), exact, rtol=1e-4),
    )
    if quick:
        return
    yield (
        "production line: throughput",
        Case(*cases.production_line(10), np.nan, rtol=1e-2),
    )
    for name, chain, rtol in (
        ("cascade", gallery.signalling_cascade(20, 32), 1e-4),
        ("Jackson network", gallery.jackson_network(6, 24), 1e-2),
    ):
        last = {-1: np.arange(chain.grid_shape[-1])}
        yield f"{name}: last mean", Case(chain, (last,), np.nan, rtol=rtol)


def proved_means(quick, curves):
    """Time the proofs of some numbers, and say how wide their bounds are."""
    rows = []
    for name, case in _large_cases(
        SimpleNamespace(**runpy.run_path(str(FAMILY))), quick
    ):
        result, _, seconds = _timed(case, prove=True)
        low, high = result.bounds
        assert np.isnan(case.exact) or low <= case.exact <= high, name
        width = max(high / result.value - 1, 1 - low / result.value)
        figures = f"{case.chain.shape[0]:.0e}", f"{case.rtol:.0e}", f"{width:.0e}"
        rows.append((name, *figures, f"{result.value:.7g}", number(seconds)))
    header = "Number", "States", "Asked", "Proved to", "Value", "Seconds"
    return table(header, rows)


def mean_family(quick, curves):
    """Count the false bounds with a proof, and the silent errors without one."""
    family, outcomes = runpy.run_path(str(FAMILY)), []
    for seed in range(8 if quick else family["COUNT"]):
        _, case = family["case"](seed)
        proved, warned, _ = _timed(case, prove=True)
        estimated, doubted, _ = _timed(case, prove=False)
        low, high = proved.bounds
        is_wrong = abs(estimated.value - case.exact) > case.rtol * abs(case.exact)
        is_violated = not low <= case.exact <= high
        outcomes.append((warned, is_violated, doubted, is_wrong and not doubted))
    warned, violated, doubted, wrong = np.sum(outcomes, axis=0)
    return (
        f"Of {len(outcomes)} **means and passage times** with exact answers, "
        f"{len(outcomes) - warned} are proved to `rtol`, "
        f"{warned} warn, and {violated} violate their bounds. Without `prove=True`, "
        f"{doubted} warn and {wrong} are silently off."
    )
