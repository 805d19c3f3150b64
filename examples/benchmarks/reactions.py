"""Solve textbook networks: ``python examples/benchmarks/reactions.py [names]``.

Each gets the default call, and counts as solved if that converges within 30 s of CPU
and every mean agrees with the reference: to 1e-3 if that is exact, and else within four
standard errors more. Needs Linux or macOS.
"""

import signal
import sys
import time
import warnings

from reaction_models import MODELS, simulate
from report import number, table

from lowrank_perron import reaction_network

SECONDS, RUNS, ACCURACY, SIGMAS = 30, 300, 1e-3, 4


def give_up(*_):
    raise TimeoutError


def solved(model):
    """Return the result and its CPU seconds, or None if it takes too long."""
    signal.signal(signal.SIGPROF, give_up)
    signal.setitimer(signal.ITIMER_PROF, SECONDS)
    start = time.process_time()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # `converged` has what matters here
            network = reaction_network(model.reactions, model.initial)
            return network.stationary_distribution(), time.process_time() - start
    except (TimeoutError, MemoryError):
        return None, SECONDS
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)


def row(name):
    model = MODELS[name]
    result, seconds = solved(model)
    if result is None:
        return [name, model.kind, f"over {SECONDS}", "", "", "no answer"]
    is_exact = isinstance(model.reference, dict)
    if is_exact:
        reference = {s: (mean, 0.0) for s, mean in model.reference.items()}
    else:
        reference = simulate(model, RUNS)
    misses = [
        (abs(result.mean(s) - m), m, error) for s, (m, error) in reference.items()
    ]
    agrees = all(miss <= ACCURACY * m + SIGMAS * error for miss, m, error in misses)
    worst = f"{max(miss / (m or 1) for miss, m, _ in misses):.0e}"
    outcome = "warned" if not result.converged else "solved" if agrees else "WRONG"
    source = "exact" if is_exact else "simulated"
    return [name, model.kind, number(seconds), source, worst, outcome]


if __name__ == "__main__":
    rows = []
    for name in sys.argv[1:] or MODELS:
        rows.append(row(name))
        print(*rows[-1], sep=", ", file=sys.stderr, flush=True)
    header = ["Network", "Kind", "Seconds", "Reference", "Difference", "Outcome"]
    print(table(header, rows))
    print(f"\n{sum(row[-1] == 'solved' for row in rows)} of {len(rows)} solved.")
