"""Thirty-two textbook networks, and a reference for each that shares no code with ours.

The schemes are the classic ones. Their constants are chosen here, for counts of tens to
hundreds. A reaction is an equation and a rate. A rate is a mass-action
constant or a function of species.
"""

import inspect
import math
from typing import NamedTuple

import numpy as np


class Model(NamedTuple):
    kind: str
    #: Equations and rates, each one way.
    reactions: list
    initial: dict
    #: Exact means, or else the time that a simulation needs to forget its start.
    reference: dict | float


def both(left, right, forward, back):
    return [(f"{left} -> {right}", forward), (f"{right} -> {left}", back)]


def decay(**rates):
    return [(f"{name} ->", rate) for name, rate in rates.items()]


def mean_of(log_weights):
    p = np.exp(log_weights - np.max(log_weights))
    return float(p @ np.arange(len(p)) / p.sum())


def birth_and_death(up, down, top):
    return mean_of(np.cumsum([0] + [math.log(up(x) / down(x + 1)) for x in range(top)]))


def final_size(susceptible, infected, contact):
    """The mean size of a closed SIR epidemic, by a recursion over its jump chain."""
    top = susceptible + infected
    arriving, mean = np.eye(1, top + 2, infected)[0], 0.0
    for s in range(susceptible, -1, -1):
        spread = contact * s / (contact * s + 1)
        for i in range(top, 0, -1):
            arriving[i - 1] += arriving[i] * (1 - spread)
        mean += arriving[0] * (top - s)
        arriving = np.r_[0, 0, spread * arriving[1:-1]]
    return mean


def hill(x, half, power):
    return x**power / (half**power + x**power)


MODELS = {
    "Brusselator": Model(
        "oscillator",
        [("-> X", 40), ("X -> Y", 2.5), ("2 X + Y -> 3 X", 2 / 40**2), ("X ->", 1)],
        {},
        40.0,
    ),
    "Schnakenberg": Model(
        "oscillator",
        [("-> X", 5), ("-> Y", 25), ("2 X + Y -> 3 X", 2 / 50**2), ("X ->", 1)],
        {},
        60.0,
    ),
    "Goodwin": Model(
        "oscillator",
        [
            ("-> M", lambda R: 60 * (1 - hill(R, 15, 10))),
            ("M -> M + P", 1),
            ("P -> P + R", 1),
            *decay(M=1, P=1, R=1),
        ],
        {},
        30.0,
    ),
    "repressilator with mRNA": Model(
        "oscillator",
        [
            ("-> a", lambda C: 0.1 + 4 * (1 - hill(C, 4, 2))),
            ("a -> a + A", 4),
            ("-> b", lambda A: 0.1 + 4 * (1 - hill(A, 4, 2))),
            ("b -> b + B", 4),
            ("-> c", lambda B: 0.1 + 4 * (1 - hill(B, 4, 2))),
            ("c -> c + C", 4),
            *decay(a=5, b=5, c=5, A=0.4, B=0.4, C=0.4),
        ],
        {},
        60.0,
    ),
    "p53 and Mdm2": Model(
        "oscillator",
        [
            ("-> P", 30),
            ("P ->", lambda P, M: 1.7 * M * P / (P + 1)),
            ("P -> P + Q", 1.1),
            ("Q -> M", 0.8),
            ("M ->", 0.8),
        ],
        {},
        40.0,
    ),
    "rock, paper, scissors": Model(
        "oscillator",
        [
            ("A + B -> 2 A", 0.01),
            ("B + C -> 2 B", 0.02),
            ("C + A -> 2 C", 0.03),
            ("A -> B", 0.05),
            ("B -> C", 0.05),
            ("C -> A", 0.05),
        ],
        {"A": 100, "B": 100, "C": 100},
        40.0,
    ),
    "SIRS with imported cases": Model(
        "oscillator",
        [("S + I -> 2 I", 0.003), ("S -> I", 0.001), ("I -> R", 1), ("R -> S", 0.1)],
        {"S": 990, "I": 10},
        60.0,
    ),
    "buffered calcium": Model(
        "stiff binding",
        [*both("0", "Ca", 30, 1), *both("Ca + B", "CaB", 1e5, 2e6)],
        {"B": 400},
        {"Ca": 30, "CaB": 240},
    ),
    "competitive binding": Model(
        "stiff binding",
        both("0", "L", 12, 1)
        + both("0", "I", 4, 0.5)
        + both("L + R", "LR", 1e4, 6e4)
        + both("I + R", "IR", 1e4, 8e4),
        {"R": 40},
        {"L": 12, "I": 8, "LR": 20, "IR": 10},
    ),
    "dimers and tetramers": Model(
        "stiff binding",
        both("0", "M", 20, 1) + both("2 M", "D", 1e4, 1e5) + both("2 D", "T", 1e4, 5e4),
        {},
        {"M": 20, "D": 20, "T": 40},
    ),
    "small RNA titration": Model(
        "stiff binding",
        [
            ("-> m", 20),
            ("-> s", 18),
            ("m + s ->", 1000.0),
            ("m -> m + P", 4),
            *decay(m=0.5, s=0.5, P=0.5),
        ],
        {},
        25.0,
    ),
    "enzyme with fast binding": Model(
        "stiff binding",
        [("-> S", 10), *both("S + E", "C", 4, 100), ("C -> E + P", 1), ("P ->", 0.5)],
        {"E": 20},
        {"C": 10, "P": 20},
    ),
    "futile cycle": Model(
        "signalling",
        [
            *both("S + K", "SK", 0.1, 1),
            ("SK -> P + K", 1),
            *both("P + F", "PF", 0.1, 1),
            ("PF -> S + F", 0.9),
        ],
        {"S": 200, "K": 20, "F": 20},
        300.0,
    ),
    "two-step kinase cascade": Model(
        "signalling",
        [
            *both("0", "L", 5, 1),
            ("L + A -> L + Ap", 0.1),
            ("Ap -> A", 1),
            ("Ap + B -> Ap + Bp", 0.03),
            ("Bp -> B", 1),
        ],
        {"A": 100, "B": 300},
        15.0,
    ),
    "incoherent feed-forward loop": Model(
        "signalling",
        [
            ("-> X", 15),
            ("X -> X + Y", 2),
            ("X -> X + Z", 6),
            ("Y + Z -> Y", 0.1),
            *decay(X=1, Y=1),
        ],
        {},
        15.0,
    ),
    "exclusive switch": Model(
        "switch",
        [
            *both("D + A", "DA", 0.1, 0.2),
            *both("D + B", "DB", 0.1, 0.3),
            ("D -> D + A", 40),
            ("DA -> DA + A", 40),
            ("D -> D + B", 40),
            ("DB -> DB + B", 40),
            *decay(A=1, B=1),
        ],
        {"D": 1},
        300.0,
    ),
    "self-activating gene": Model(
        "switch",
        [("-> X", lambda X: 12 + 200 * hill(X, 90, 4)), ("X ->", 1)],
        {},
        {"X": birth_and_death(lambda x: 12 + 200 * hill(x, 90, 4), float, 600)},
    ),
    "three-stage gene": Model(
        "switch",
        [
            *both("off", "on", 0.2, 0.6),
            ("on -> on + M", 20),
            ("M -> M + P", 4),
            *decay(M=1, P=0.1),
        ],
        {"off": 1},
        {"M": 5, "P": 200},
    ),
    "closed SIR epidemic": Model(
        "several ends",
        [("S + I -> 2 I", 0.003), ("I -> R", 1)],
        {"S": 500, "I": 2},
        {"R": final_size(500, 2, 0.003)},
    ),
    "Moran process with selection": Model(
        "several ends",
        [("A + B -> 2 A", 1.01), ("A + B -> 2 B", 1)],
        {"A": 20, "B": 980},
        {"A": 1000 * (1 - 1.01**-20) / (1 - 1.01**-1000)},
    ),
    "Selkov glycolysis": Model(
        "oscillator",
        [("-> F", 18), ("F -> A", 0.08), ("2 A + F -> 3 A", 2 / 30**2), ("A ->", 1)],
        {},
        80.0,
    ),
    "Oregonator with a leak": Model(
        "oscillator",
        [
            ("Y -> X", 0.3),
            ("X + Y ->", 0.5),
            ("X -> 2 X + Z", 4),
            ("2 X ->", 0.2),
            ("Z -> Y", 1),
            ("-> X", 1),
        ],
        {},
        40.0,
    ),
    "activator and repressor": Model(
        "oscillator",
        [
            ("-> A", lambda A: 8 + 250 * hill(A, 25, 2)),
            ("-> R", lambda A: 0.5 + 12 * hill(A, 25, 2)),
            ("A + R -> R", 0.12),
            *decay(A=1, R=0.15),
        ],
        {},
        80.0,
    ),
    "Rosenzweig-MacArthur": Model(
        "oscillator",
        [
            ("-> N", lambda N: 1 + N),
            ("2 N -> N", 2 / 150),
            ("N -> P", lambda N, P: P * hill(N, 40, 1)),
            *both("0", "P", 0.3, 0.45),
        ],
        {"N": 40, "P": 40},
        120.0,
    ),
    "ternary complex": Model(
        "stiff binding",
        both("0", "L", 10, 1)
        + both("L + R", "LR", 1e5, 1e6)
        + both("L + E", "LE", 1e5, 2e6)
        + both("LR + E", "T", 1e4, 1e4),
        {"R": 1, "E": 12},
        # The weights of R, LR and T are 1, 1 and 12 / 1.5.
        {"L": 10, "LR": 0.1, "T": 0.8},
    ),
    "decoy sites": Model(
        "stiff binding",
        [
            *both("0", "P", 25, 1),
            *both("P + D", "PD", 1e6, 5e7),
            ("P -> P + M", 0.4),
            ("M ->", 1),
        ],
        {"D": 150},
        {"P": 25, "PD": 50, "M": 10},
    ),
    "allosteric dimer": Model(
        "stiff binding",
        both("0", "L", 8, 1)
        + both("T", "R", 1, 20)
        + both("R + L", "RL", 2e5, 4e5)
        + both("RL + L", "RLL", 1e5, 8e5 / 4),
        {"T": 25},
        # The weights of T, R, RL and RLL are 20, 1, 4 and 16.
        {"L": 8, "T": 25 * 20 / 41, "RLL": 25 * 16 / 41},
    ),
    "Wilhelm's switch": Model(
        "switch",
        [
            ("Y -> 2 X", 8),
            ("2 X -> X + Y", 0.2),
            ("X + Y -> Y", 0.1),
            *both("0", "X", 4, 1.7),
        ],
        {},
        # From a sparse LU with X <= 170 and Y <= 230: a run stays in its first well.
        {"X": 42.5367, "Y": 29.572},
    ),
    "histone marks": Model(
        "switch",
        [
            ("U + M -> 2 M", 0.05),
            ("U + A -> 2 A", 0.048),
            ("A + M -> U + M", 0.05),
            ("M + A -> U + A", 0.05),
            *both("U", "M", 0.9, 0.9),
            *both("U", "A", 0.9, 0.9),
        ],
        {"U": 60},
        100.0,
    ),
    "lac operon": Model(
        "switch",
        [
            ("off -> on", lambda off, Y: off * (0.05 + 3 * hill(Y, 30, 2))),
            ("on -> off", 1),
            ("on -> on + M", 8),
            ("M -> M + Y", 4),
            *decay(M=2, Y=0.2),
        ],
        {"off": 1},
        300.0,
    ),
    "Togashi-Kaneko": Model(
        "switch",
        [
            ("A + B -> 2 B", 0.05),
            ("B + C -> 2 C", 0.05),
            ("C + A -> 2 A", 0.05),
            *(r for s in "ABC" for r in both("0", s, 0.02, 0.002)),
        ],
        {"A": 10, "B": 10, "C": 10},
        {"A": 10, "B": 10, "C": 10},
    ),
    "viral infection": Model(
        "several ends",
        [
            ("G -> T", 0.025),
            ("T ->", 0.25),
            ("T -> T + G", 1),
            ("T -> T + S", 20),
            ("S ->", 2),
            ("G + S ->", 0.002),
            *both("0", "Y", 3, 1),
        ],
        {"T": 1},
        {"Y": 3, "T": 0, "G": 0, "S": 0},
    ),
}


def side(text):
    terms = [term.split() for term in text.split("+") if term.strip() not in ("", "0")]
    return {term[-1]: int(term[0]) if len(term) > 1 else 1 for term in terms}


def simulate(model, runs, seed=0):
    """Return each species' mean and its standard error, by Gillespie's direct method.

    The runs go in step. Each forgets its start, and is then averaged for as long again.
    """
    sides = [[*map(side, text.split("->"))] for text, _ in model.reactions]
    names = sorted({name for pair in sides for part in pair for name in part})
    changes = np.array([[b.get(s, 0) - a.get(s, 0) for a, b in sides] for s in names])
    x = np.array([[float(model.initial.get(s, 0))] * runs for s in names])
    counts, rng, span = (
        dict(zip(names, x, strict=True)),
        np.random.default_rng(seed),
        model.reference,
    )

    def propensity(reactants, rate):
        if callable(rate):
            return rate(*(counts[s] for s in inspect.signature(rate).parameters))
        for s, n in reactants.items():
            for k in range(n):
                rate = rate * (counts[s] - k) / (k + 1)
        return rate + np.zeros(runs)

    rates = [rate for _, rate in model.reactions]
    now, totals = np.zeros(runs), np.zeros(x.shape)
    while now.min() < 2 * span:
        ladder = np.cumsum([*map(propensity, (a for a, _ in sides), rates)], axis=0)
        later = now + rng.exponential(size=runs) / ladder[-1]
        totals += x * (later.clip(span, 2 * span) - now.clip(span, 2 * span))
        x += changes[:, (ladder > rng.random(runs) * ladder[-1]).argmax(axis=0)]
        now = later
    means = totals / span
    errors = means.std(axis=1, ddof=1) / math.sqrt(runs)
    return dict(zip(names, zip(means.mean(axis=1), errors, strict=True), strict=True))
