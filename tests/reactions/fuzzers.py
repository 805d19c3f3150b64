"""Seeded fuzzers: ``python tests/reactions/fuzzers.py FIRST_SEED NAME=COUNT ...``.

Each makes one input from a seed, and returns whether it was read. It fails on a wrong
reading, and on any error but a refusal in whole sentences.
"""

import math
import random
import re
import sys
import warnings

import numpy as np
from numpy.testing import assert_allclose
from sbml_files import (
    birth_death,
    document,
    function,
    parameter,
    reaction,
    rule,
    species,
)

from lowrank_perron import read_sbml
from lowrank_perron._reactions.equations import parse_reactions


def unless_refused(call, errors=ValueError):
    try:
        return call()
    except errors as error:
        assert re.fullmatch(r"(?s)\w.* .*\.", str(error)), error  # noqa: PT017
        return None


def rates(text, bounds, **keywords):
    """Return the generator, with a column for each source, or None if refused."""
    return unless_refused(
        lambda: read_sbml(text, **keywords).generator(bounds).to_sparse().toarray()
    )


def equation(rng):
    """Spell a reaction in any allowed way, and half of the time damage the text."""
    change, sides = {}, []
    for sign in -1, 1:
        terms = []
        for name in rng.choices(
            ["A", "B2", "é", "_x", "e3"], k=rng.randint(sign > 0, 3)
        ):
            count = rng.choice([1, 1, 2, 13])
            change[name] = change.get(name, 0) + sign * count
            spelt = rng.choice([f"{count}", f"{count} ", f"{count}*", f"0{count} * "])
            terms.append(spelt * (count > 1 or rng.random() < 0.3) + name)
        sides.append(
            rng.choice(["+", " + ", "\t+\xa0"]).join(terms) or rng.choice(" 0∅Ø")
        )
    text = rng.choice(["->", " --> ", " → ", "=>"]).join(sides)
    if is_damaged := rng.random() < 0.5:
        at = rng.randrange(len(text))
        junk = [*"+-*<>=.,()0²٣\0\n\ud800∅", "", "->", "<->", "null", "9" * 5000]
        text = text[:at] + rng.choice(junk) + text[at + rng.randint(0, 2) :]
    parsed = unless_refused(
        lambda: parse_reactions([(text, 1)], ()), (ValueError, TypeError)
    )
    if not is_damaged:
        assert parsed[1][0].change == {s: by for s, by in change.items() if by}, text
    elif parsed:
        assert all(name in text for name in parsed[0]), text
    return parsed is not None


#: MathML's operations on single numbers, with the numbers of operands to give them.
OPERATIONS = {
    "plus": (lambda *x: sum(x), [0, 1, 2, 3]),
    "times": (lambda *x: math.prod(x), [0, 1, 2, 3]),
    "minus": (lambda x, y=None: -x if y is None else x - y, [1, 2]),
    "divide": (lambda x, y: x / y, [2]),
    "power": (math.pow, [2]),
    "max": (lambda *x: max(x), [1, 2, 3]),
    "min": (lambda *x: min(x), [1, 2, 3]),
    "root": (math.sqrt, [1]),
    "log": (math.log10, [1]),
    "ln": (math.log, [1]),
    "exp": (math.exp, [1]),
    "abs": (abs, [1]),
    "sech": (lambda x: 1 / math.cosh(x), [1]),
    "arctan": (math.atan, [1]),
    "arccsch": (lambda x: math.asinh(1 / x), [1]),
}
NUMBERS = {
    "<cn> 2.5 </cn>": 2.5,
    '<cn type="integer">-3</cn>': -3,
    '<cn type="e-notation">7<sep/>-1</cn>': 0.7,
    '<cn type="rational">1<sep/>4</cn>': 0.25,
    "<cn>0</cn>": 0,
    "<pi/>": math.pi,
}


def expression(rng, depth):
    """Return random MathML, and the same as a Python function of X."""
    if depth == 0 or rng.random() < 0.15:
        if rng.random() < 0.5:
            return "<ci>X</ci>", lambda x: x
        text = rng.choice(list(NUMBERS))
        return text, lambda x: NUMBERS[text]
    if rng.random() < 0.1:
        (a, f), (b, g) = expression(rng, depth - 1), expression(rng, depth - 1)
        small = "<apply><lt/><ci>X</ci><cn>2</cn></apply>"
        text = f"<piece>{a}{small}</piece><otherwise>{b}</otherwise>"
        return f"<piecewise>{text}</piecewise>", lambda x: f(x) if x < 2 else g(x)
    name = rng.choice([*OPERATIONS, *["times", "divide", "minus"] * 3])
    operation, arities = OPERATIONS[name]
    parts = [expression(rng, depth - 1) for _ in range(rng.choice(arities))]
    text = f"<apply><{name}/>{''.join(text for text, _ in parts)}</apply>"
    return text, lambda x: operation(*(f(x) for _, f in parts))


def formula(rng):
    """Compare a random law, or its negative, with Python's own arithmetic."""
    text, f = expression(rng, 4)
    try:
        exact = np.array([f(x) for x in range(1, 6)], float)
    except (ArithmeticError, ValueError):
        rates(birth_death(text, "X"), 5)
        return False
    wrappers = ["abs"] + ["plus"] * 3 * bool(min(exact) > 1e-9)
    wrappers += ["minus"] * 3 * bool(max(exact) < -1e-9)
    law = f"<apply><{rng.choice(wrappers)}/>{text}</apply>"
    Q = rates(birth_death(law, "X - 1", Species=[species("X", 5)]), 5)
    if np.isfinite(exact).all():
        assert_allclose(Q.diagonal(-1), abs(exact[:-1]), 1e-9, 1e-12, err_msg=text)
    return Q is not None


def net_rate(rng):
    """Write forward less backward in a random way, and look for both in the chain."""
    forward = rng.choice(
        ["2 * A", "A * A / 3", "A / (1 + B)", "A * (7 - B)", "(A + A^2)"]
    )
    backward = rng.choice(["B", "B / 4", "B * (B + 1)", "3 * B / (2 + A)", "(B + B^3)"])
    law = rng.choice(
        ["{f} - {b}", "-{b} + {f}", "-({b} - {f})", "{f} + (-1) * {b}", "{f} - {b} + 0"]
    ).format(f=forward, b=backward)
    common = "1"
    for _ in range(rng.randrange(4)):
        form = rng.choice(
            ["3 * ({})", "({}) / (1 + A + B)", "({}) * exp(-A)", "-({}) / -2"]
        )
        law, common = form.format(law), form.format(common)
    size = rng.choice([1, 2, 5])
    text = document(
        Species=[species("A", 5 / size), species("B")],
        Reactions=[reaction("r", {"A": 1}, {"B": 1}, law, reversible=True)],
    )
    Q = rates(text, None, size=size)
    state = {"A": np.arange(6) / size, "B": np.arange(6)[::-1] / size, "exp": np.exp}
    up, down = (
        size * eval(f"({common}) * {part}".replace("^", "**"), state)
        for part in (backward, forward)
    )
    assert_allclose(Q.diagonal(-1), up[:-1], 1e-9, err_msg=law)
    assert_allclose(Q.diagonal(1), down[1:], 1e-9, err_msg=law)
    return True


#: Parts of a document, and what may take their place besides each other.
DAMAGE = {
    r'("[^"]*")': ['""', '"NaN"', '"INF"', '"-1"', '"1e300"', '"0"', '"&amp;"'],
    r'( \w+="[^"]*")': [""],
    r"(<\w[^<>]*/>|<c[in]\b[^<]*</c[in]>)": [
        "", "<cn>0</cn>", "<apply/>", "<lambda/>", "<bvar/>", "<piecewise/>", "<ci/>",
        "<piece/>", "<semantics/>", "<csymbol/>", "<notanumber/>", "<infinity/>",
        "<cn><cn>1</cn></cn>", "<sep/>", "<notes/>", "<degree/>",
    ],
    r"(?s)(<(?:bvar|piece|otherwise)>.*?</(?:bvar|piece|otherwise)>)": [""],
    r"(?s)(<math.*?</math>)": ["", "<math/>"],
}  # fmt: skip


def damaged_file(rng):
    """Swap, repeat or drop a few of the tags or values of a rich document."""
    level = rng.choice([2, 3])
    text = birth_death(
        "piecewise(f(k, X), X < 3, log(2, 1e3))",
        level=level,
        FunctionDefinitions=[function("f", "lambda(a, b, a / (1 + b^2))")],
        Species=[species("X", 2, counted=False), species("B", 1, boundary=True)],
        Parameters=[parameter("k"), parameter("c", 2)],
        Rules=[rule("k", "c * B")],
        Reactions=[
            reaction("r", {"X": 1}, {"B": 1}, "X - k", level=level, reversible=True)
        ],
    )
    pattern = rng.choice(list(DAMAGE))
    parts = re.split(pattern, text)
    for at in rng.choices(range(1, len(parts), 2), k=rng.randint(1, 3)):
        other = rng.choice(rng.choice([parts[1::2], DAMAGE[pattern]]))
        parts[at] = other if rng.random() < 0.8 else parts[at] + other
    Q = rates("".join(parts), 9, size=rng.choice([None, 1, 2.5]))
    if Q is not None:
        assert (Q - np.diag(Q.diagonal()) >= 0).all()
        assert_allclose(Q.sum(axis=0), 0, atol=1e-12 * np.abs(Q).max())
    return Q is not None


def vast_formula(rng):
    """Nest wide sums or products, within the limits on each of width and depth."""
    depth, width = rng.choice(
        [(140, 1998), (140, 1998), (9, 1998), (190, 100), (30, 999)]
    )
    tag, neutral = rng.choice([("plus", "<cn>0</cn>"), ("times", "<cn>1</cn>")])
    before = rng.choice([0, 0, width // 2])
    start = f"<apply><{tag}/>{neutral * before}"
    end = f"{neutral * (width - before)}</apply>"
    Q = rates(birth_death(f"{start * depth}<cn>3</cn>{end * depth}"), 4)
    if Q is not None:
        assert_allclose(Q.diagonal(-1), 3)
    return Q is not None


if __name__ == "__main__":
    warnings.simplefilter("error")
    warnings.simplefilter("ignore", UserWarning)
    first = int(sys.argv[1])
    for name, count in (run.split("=") for run in sys.argv[2:]):
        for seed in range(first, first + int(count)):
            print(name, "with seed", seed, flush=True)
            if globals()[name](random.Random(seed)):
                print(name, "was read")
