"""Read a folder of SBML files, and check the small ones against a simulation.

Run ``python examples/sbml_survey FOLDER CACHE.json``. Needs the ``sbml`` extra, a C
compiler, and Linux or macOS. Delete an entry of the cache to have it computed again.
"""

import argparse
import collections
import json
import multiprocessing
import re
import resource
import warnings
from pathlib import Path

import numpy as np
from gillespie import Simulator

from lowrank_perron import ConvergenceWarning, reaction_network, read_sbml

#: Of the most abundant species at the start, which sets the size. A model is solved
#: with the first at which it is small.
MOLECULES = 20, 4, 1
MOST_SPECIES, MOST_MOLECULES = 3, 500  # in a small model
SECONDS, BYTES = 10, 4 * 2**30
#: Runs, and the steps of each. If the first differ, a slow chain may need the second,
#: and a rare end the third.
SHORT, LONG, MANY = (32, 50_000), (32, 1_000_000), (1024, 50_000)
CAUSES = {
    "not SBML": "web page|not well-formed",
    "an event": "the event",
    "a rate rule": "a rate rule",
    "time or a delay": "on time|a delay",
    "a fractional stoichiometry": "stoichiometry",
    "a net rate that is no plain difference": "net rate",
    "no reaction can fire": "No reaction can fire",
}


def limited(function, *arguments, seconds=SECONDS):
    """Return a function's result from a process of limited CPU time and memory."""

    def child():
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        resource.setrlimit(resource.RLIMIT_CPU, (seconds, seconds + 1))
        resource.setrlimit(resource.RLIMIT_AS, (BYTES, BYTES))
        try:
            sender.send(function(*arguments))
        except (ValueError, MemoryError) as error:
            sender.send({"refused": str(error)})

    receiver, sender = multiprocessing.Pipe(duplex=False)
    process = multiprocessing.get_context("fork").Process(target=child)
    process.start()
    sender.close()
    try:
        return receiver.recv()
    except EOFError:
        process.join()
        return {"failed": process.exitcode}
    finally:
        process.join()


def read(path):
    """Read at a size that loses no species, without those that no law reads."""
    try:
        model = Simulator(path)
        amounts = model.amounts[model.amounts > 0]
        ignore = model.unread if model.species else []
    except (AttributeError, ValueError, RecursionError):  # read_sbml will say why
        amounts, ignore = [], []
    most = max(amounts, default=1)
    size = min(max(MOLECULES[0] / most, 1 / min(amounts, default=1)), 1e15 / most)
    network = read_sbml(path, size, ignore)
    return {"most": most, "ignore": ignore, "species": sum(map(len, network.axes))}


def simulate(path, most, effort):
    """Return the means and mean squares with their errors, if the counts stay small."""
    model = Simulator(path)
    model.compile()
    found = {"large": True}
    for size in (n / most for n in MOLECULES if model.species):
        pilot = model.run(size, 2, SHORT[1])
        if pilot is None or pilot[:, 2].max() <= MOST_MOLECULES:
            found = {"size": size}  # with no moments, if a law turns out to be no rate
            if pilot is not None and (runs := model.run(size, *effort)) is not None:
                break
    else:
        return found
    return found | summary(model, runs)


def simulate_without(path, size, extinct):
    """Simulate what follows an extinction, which may be too rare to wait for."""
    model = Simulator(path)
    model.compile()
    model.amounts[[model.index[s] for s in extinct if s in model.index]] = 0
    runs = model.run(size, *SHORT)
    return {} if runs is None else summary(model, runs)


def summary(model, runs):
    moments, errors = runs.mean(axis=0), runs.std(axis=0, ddof=1) / len(runs) ** 0.5
    return {
        "moments": dict(zip(model.species, moments[:2].T.tolist(), strict=True)),
        "errors": dict(zip(model.species, errors[:2].T.tolist(), strict=True)),
    }


def solve(path, size, ignore):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = read_sbml(path, size, ignore).stationary_distribution(progress=False)
    laws = {s: result.marginal(s) for s in result.bounds if result.bounds[s] < 10**7}
    return {
        "moments": {
            s: [float(p @ np.arange(len(p)) ** k) for k in (1, 2)]
            for s, p in laws.items()
        },
        "warned": any(w.category is ConvergenceWarning for w in caught),
        "message": result.message,
    }


def agree(solved, simulated):
    """Allow five standard errors, 1%, and a thousandth of a molecule."""
    return "moments" in simulated and all(
        abs(ours - theirs) <= 5 * error + 0.01 * theirs + 1e-3
        for s, moments in simulated["moments"].items()
        for ours, theirs, error in zip(
            solved["moments"][s], moments, simulated["errors"][s], strict=True
        )
    )


def outcomes(path, entry, solves):
    """Yield the rows of the table that a file counts in, filling in its cache entry."""

    def cached(key, *call, **limits):
        if key not in entry:
            entry[key] = limited(*call, **limits)
        return entry[key]

    found = cached("read", read, path)
    if "most" not in found:
        causes = (c for c in CAUSES if re.search(CAUSES[c], found.get("refused", "")))
        yield f"not read: {next(causes, 'other')}"
        return
    yield "read"
    if found["species"] > MOST_SPECIES:
        return
    simulated = cached("short", simulate, path, found["most"], SHORT)
    if "size" not in simulated or not solves:
        return
    solved = cached("solved", solve, path, simulated["size"], found["ignore"])
    if "No reaction can fire" in solved.get("refused", ""):
        return  # with so few molecules
    yield "small"
    extinct = [s for s, (mean, _) in solved.get("moments", {}).items() if not mean]
    if "moments" not in solved:
        yield f"small: {'refused' if 'refused' in solved else 'no answer in time'}"
    elif solved["warned"]:
        yield "small: ConvergenceWarning"
    elif "moments" not in simulated:
        yield "small: solved, but not simulated"
    elif agree(solved, simulated):
        yield "small: agrees"
    elif "though that may take long" in solved["message"] and agree(
        solved, cached("after", simulate_without, path, simulated["size"], extinct)
    ):
        yield "small: agrees after an extinction that the result announces"
    elif any(
        agree(
            solved,
            cached(key, simulate, path, found["most"], effort, seconds=3 * SECONDS),
        )
        for key, effort in (("long", LONG), ("many", MANY))
    ):
        yield "small: agrees"
    else:
        yield "small: differs"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="searched for *.xml, at any depth")
    parser.add_argument("cache", type=Path, help="a JSON file for each model's results")
    parser.add_argument(
        "--no-solve", action="store_true", help="read and simulate only"
    )
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    # Load the solvers once, and not in each child.
    reaction_network([("A <-> B", (1, 1))], {"A": 1}).stationary_distribution()
    cache = json.loads(arguments.cache.read_text()) if arguments.cache.exists() else {}
    table = collections.defaultdict(list)
    try:
        for path in sorted(arguments.folder.rglob("*.xml")):
            name = str(path.relative_to(arguments.folder))
            for row in outcomes(
                path, cache.setdefault(name, {}), not arguments.no_solve
            ):
                table[row].append(name)
    finally:
        arguments.cache.write_text(json.dumps(cache, indent=1))
    for row in sorted(table):
        print(f"{len(table[row]):6} {row}")
    for name in table["small: differs"]:
        print("differs:", name)


if __name__ == "__main__":
    main()
