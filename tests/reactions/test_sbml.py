"""SBML files give the chain that they describe, or a refusal that names the cause."""

import codecs
import gzip
import io
import pickle
import re

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

pytest.importorskip("libsbml")

from sbml_files import (
    birth_death,
    document,
    function,
    math,
    parameter,
    reaction,
    rule,
    species,
)

from lowrank_perron import read_sbml

pytestmark = pytest.mark.filterwarnings("ignore:.*(declared in moles|lacks attributes)")


def births(text, top=6, **keywords):
    """Return the propensity of the first reaction at X = 0, ..., top - 1."""
    chain = read_sbml(text, **keywords).generator({"X": top})
    return chain.to_sparse().diagonal(-1)


@pytest.mark.parametrize("level", [2, 3])
def test_immigration_and_death_is_poisson(level):
    result = read_sbml(birth_death(level=level)).stationary_distribution()
    assert result.proven
    p = result.marginal("X")
    assert_allclose(p, stats.poisson.pmf(range(len(p)), 8), atol=1e-10)


def test_dimerisation_keeps_its_total():
    text = document(
        Species=[species("P", 60), species("D")],
        Reactions=[
            reaction("bind", {"P": 2}, {"D": 1}, "0.002 * P * (P - 1) / 2"),
            reaction("part", {"D": 1}, {"P": 2}, "0.01 * D"),
        ],
    )
    k = np.arange(30)
    exact = np.cumprod(np.r_[1, 0.1 * (60 - 2 * k) * (59 - 2 * k) / (k + 1)])
    result = read_sbml(text).stationary_distribution()
    assert_allclose(result.marginal("D"), exact / exact.sum(), rtol=1e-9)
    assert_allclose(result.marginal("P")[::-2], exact / exact.sum(), rtol=1e-9)


@pytest.mark.parametrize("level", [2, 3])
def test_local_parameters_shadow_global_ones(level):
    text = document(
        level,
        Species=[species("X")],
        Parameters=[parameter("k", 0.25)],
        Reactions=[
            reaction("birth", {}, {"X": 1}, "k", local={"k": 3}, level=level),
            reaction("death", {"X": 1}, {}, "k * X", level=level),
        ],
    )
    assert read_sbml(text).stationary_distribution().mean("X") == pytest.approx(12)


def test_concentrations_and_boundary_species():
    dissolved = {"start": "initialConcentration", "counted": False}
    text = document(
        size=20,
        Species=[
            species("X", 0.1, **dissolved),
            species("food", 0.35, boundary=True, **dissolved),
            species("trace", 0.013, boundary=True, **dissolved),
        ],
        Reactions=[
            reaction("birth", {"food": 1}, {"X": 1}, "cell * (food + trace)"),
            reaction("death", {"X": 1}, {"trace": 1}, "cell * 0.5 * X"),
        ],
    )
    network = read_sbml(text)
    assert network.initial == {"X": 2, "food": 7}
    result = network.stationary_distribution()
    assert result.mean("X") == pytest.approx(40 * 0.363)
    assert result.marginal("food").tolist() == [0] * 7 + [1]
    richer = read_sbml(text, initial={"food": 20}).stationary_distribution()
    assert richer.mean("X") == pytest.approx(40 * 1.013)


def test_functions_rules_and_initial_assignments():
    assignments = [
        f'<initialAssignment symbol="{name}">{math(formula)}</initialAssignment>'
        for name, formula in [("K", "X + 1"), ("X", "2 * n")]
    ]
    text = birth_death(
        "rate + death",
        FunctionDefinitions=[
            function("ratio", "lambda(X, K, X / K)"),
            function("hill", "lambda(K, X, h, 1 / (1 + ratio(K, X)^h))"),
        ],
        Species=[species("X", 99), species("twice")],
        Parameters=[parameter("K", 77), parameter("n", 2), parameter("rate")],
        InitialAssignments=assignments,
        Rules=[rule("rate", "7 * hill(twice, K, n)"), rule("twice", "2 * X")],
    )
    x = np.arange(6)
    assert read_sbml(text).initial == {"X": 4}
    assert_allclose(births(text), 7 / (1 + (2 * x / 5) ** 2) + x / 2)


@pytest.mark.parametrize(
    ("law", "exact"),
    [
        ("piecewise(1, X < 2, 2, X <= 4 && X != 3, 3)", lambda x: [1, 1, 2, 3, 2, 3]),
        ("log(2, X + 2) + ln(X + 1)", lambda x: np.log2(x + 2) + np.log(x + 1)),
        ("log10(X + 2) + sqrt(X)", lambda x: np.log10(x + 2) + x**0.5),
        ("root(3, X + 1) * exp(-X)", lambda x: np.cbrt(x + 1) * np.exp(-x)),
        ("-2 * (X - 9) / (1 + X)", lambda x: 2 * (9 - x) / (1 + x)),
        ("(X - 7) * (X - 8)", lambda x: (x - 7) * (x - 8)),
        ("max(X, 2, 1) + min(X, 3)", lambda x: np.maximum(x, 2) + np.minimum(x, 3)),
        ("factorial(X) + ceil(X / 4)", lambda x: [1, 2, 3, 7, 25, 122]),
        ("1 + rem(X, 2) + quotient(X, 2)", lambda x: 1 + x % 2 + x // 2),
        ("pi + exponentiale * tanh(X)", lambda x: np.pi + np.e * np.tanh(x)),
        ("1 + (X > 1) + (X > 2) + true", lambda x: 2 + (x > 1) + (x > 2)),
        ("floor(log10(10^(X + 1))) - ceil(log10(0.001))", lambda x: x + 4),
        ("floor(log(3, 3^(X + 1))) + floor(root(3, X^3))", lambda x: 2 * x + 1),
        ("-root(3, -8 - X)", lambda x: np.cbrt(8 + x)),
        ("sec(X / 9) + csc(1) + cot(1)", lambda x: 1 / np.cos(x / 9) + 1 / np.tan(0.5)),
        ("sech(X) + coth(2) - csch(2)", lambda x: 1 / np.cosh(x) + np.tanh(1)),
        ("arcsec(2) + arccsc(2) + arccot(1)", lambda x: 0.75 * np.pi + 0 * x),
        ("exp(arcsech(0.8) + arccsch(0.75) + arccoth(1.25))", lambda x: 18 + 0 * x),
        ('<cn type="integer">3000000000</cn>', lambda x: 3e9 + 0 * x),
        (
            '<apply><eq/><cn type="e-notation">3<sep/>-1</cn><cn>0.3</cn></apply>',
            lambda x: 1 + 0 * x,
        ),
        ("1e-23 * avogadro", lambda x: 6.02214179 + 0 * x),
        ('<cn type="rational"> 3 <sep/> 4 </cn>', lambda x: 0.75 + 0 * x),
        (
            f"<apply><plus/>{'<ci>X</ci>' * 1500}<cn>1</cn></apply>",
            lambda x: 1500 * x + 1,
        ),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "",
)
def test_formulas(law, exact):
    assert_allclose(births(birth_death(law)), exact(np.arange(6)))


def test_a_reaction_that_is_reversible_by_default_only_is_read():
    text = document(
        2,
        Species=[species("X")],
        Reactions=[
            reaction("birth", {}, {"X": 2}, "3", level=2, reversible=None),
            reaction("death", {"X": 2}, {}, "X * (X - 1)", level=2, reversible=None),
        ],
    )
    assert read_sbml(text).generator(8).grid_shape == (5, 1)


def test_conversion_factors_scale_the_changes():
    text = birth_death(
        attributes='conversionFactor="c"', Parameters=[parameter("c", 3)]
    )
    assert read_sbml(text).stationary_distribution().marginal("X")[1::3].sum() == 0


def test_moles_draw_a_warning():
    with pytest.warns(UserWarning, match="'X' is declared in moles"):
        read_sbml(birth_death(attributes='substanceUnits="mole"'))


EVENT = (
    '<event id="reset" useValuesFromTriggerTime="true">'
    f'<trigger initialValue="false" persistent="true">{math("X > 3")}</trigger></event>'
)
NET = reaction("swap", {"X": 1}, {"Y": 1}, "sinh(X - Y)", reversible=True)
DOUBLING = [function("f0", "lambda(x, x + x)")] + [
    function(f"f{k + 1}", f"lambda(x, f{k}(f{k}(x)))") for k in range(6)
]
RULE_CHAIN = {
    "Parameters": [parameter(f"a{k}") for k in range(400)],
    "Rules": [rule(f"a{k}", f"a{k + 1}") for k in range(399)] + [rule("a399", "X")],
}
REFUSALS = {
    "event 'reset'": birth_death(Events=[EVENT]),
    "event 'number 1'": birth_death(
        Events=[re.sub(r' (id|[uip]\w+)="\w+"', "", EVENT)]
    ),
    "reaction 'birth' has a delay": birth_death("delay(X, 2)"),
    "reaction 'birth', through the rule for 'k', depends on time": birth_death(
        "k", Parameters=[parameter("k")], Rules=[rule("k", "1 + time")]
    ),
    "rate rule for 'k'": birth_death(
        Parameters=[parameter("k")], Rules=[rule("k", "1", "rateRule")]
    ),
    "algebraic rule": birth_death(
        Rules=[f"<algebraicRule>{math('X - 1')}</algebraicRule>"]
    ),
    "'swap' is reversible, and its law is a net rate": birth_death(
        Species=[species("X"), species("Y")], Reactions=[NET]
    ),
    "'birth' is marked fast": birth_death(level=2).replace(
        '"birth"', '"birth" fast="1"'
    ),
    "'X' starts at the amount 0.5": birth_death(Species=[species("X", 0.5)]),
    "'X' has no initial amount": birth_death().replace('initialAmount="0"', ""),
    "'X' in reaction 'birth' is 1.5": birth_death().replace('try="1"', 'try="1.5"'),
    "'cell' has no size": birth_death(size=None, Species=[species("X", counted=False)]),
    "uses 'k', which has no value": birth_death("k"),
    "calls 'f', which is not defined": birth_death("f(X)"),
    "defines 'X' twice": birth_death(Parameters=[parameter("X", 1)]),
    "'k' is defined in terms of itself": birth_death(
        "k", Parameters=[parameter("k")], Rules=[rule("k", "k + 1")]
    ),
    "package 'comp'": birth_death().replace(
        "<sbml ",
        '<sbml xmlns:comp="http://www.sbml.org/sbml/level3/version1/comp/version1" '
        'comp:required="true" ',
    ),
    "not valid SBML at line 9": birth_death(Parameters=[parameter("k", "1,5")]),
    "'1,5' for a number": birth_death("<cn>1,5</cn>"),
    "'3.5' for a number of type 'integer'": birth_death('<cn type="integer">3.5</cn>'),
    "'3<sep/>2' for a number": birth_death("<cn>3<sep/>2</cn>"),
    "'10' for a number": birth_death('<cn base="16">10</cn>'),
    "<logbase> after an operand": birth_death(
        "<apply><log/><cn>8</cn><logbase><cn>2</cn></logbase></apply>"
    ),
    "amount 1000000.5": birth_death(Species=[species("X", 1000000.5)]),
    "file is empty": b"",
    "web page": "\n<!doctype html><html><br></html>",
    "not well-formed": birth_death()[:-30],
    "<html>, not <sbml>": "<html></html>",
    "XML entity": '<!DOCTYPE sbml [<!ENTITY a "b">]><sbml/>',
    "compressed": gzip.compress(birth_death().encode()),
    "unknown encoding 'x-none'": birth_death().replace("UTF-8", "x-none").encode(),
    "no reactions": document(Species=[species("X")]),
    "limit of 1,000 species": document(Species=[species(f"S{k}") for k in range(1001)]),
    "elements nested deeper than the limit": birth_death(
        "<apply><minus/>" * 50_000 + "<cn>1</cn>" + "</apply>" * 50_000
    ),
    "operands in one formula": birth_death(
        f"<apply><plus/>{'<cn>1</cn>' * 100_000}</apply>"
    ),
    "limit of 20,000 operations": birth_death("f6(X)", FunctionDefinitions=DOUBLING),
    "is nested deeper than the limit": birth_death("a0", **RULE_CHAIN),
}


@pytest.mark.parametrize("cause", REFUSALS)
def test_refusals_name_the_cause(cause):
    with pytest.raises(ValueError, match=re.escape(cause)):
        read_sbml(REFUSALS[cause])


def test_level_3_without_its_flags_takes_the_defaults_of_level_2():
    flags = "constant|boundaryCondition|hasOnlySubstanceUnits|stoichiometry|reversible"
    text = birth_death("k", Parameters=[parameter("k", 5)])
    text = re.sub(f' ({flags})="[^"]*"', "", text)
    for version in "12":
        stated = text.replace("version2", f"version{version}")
        stated = stated.replace('version="2"', f'version="{version}"')
        with pytest.warns(UserWarning, match='species boundaryCondition="false"'):
            network = read_sbml(stated)
        assert network.stationary_distribution().mean("X") == pytest.approx(10)
    with pytest.raises(ValueError, match="not valid SBML"):  # misspelt, not missing
        read_sbml(birth_death().replace("boundaryCondition", "boundarycondition"))


@pytest.mark.parametrize("level", [2, 3])
@pytest.mark.parametrize("package", ["layout", "render", "groups"])
def test_faults_in_drawings_and_notes_are_ignored(level, package):
    uri = f"http://www.sbml.org/sbml/level3/version1/{package}/version1"
    markup = (
        "<notes>a &lt; b</notes><notes/>\n<p:listOfLayouts>\n<odd/></p:listOfLayouts>"
    )
    text = birth_death(level=level, attributes='p:colour="red"')
    text = text.replace("<sbml ", f'<sbml xmlns:p="{uri}" p:required="false" ')
    text = text.replace("<listOfCompartments>", f"{markup}<listOfCompartments>")
    assert_allclose(births(text), 4)
    line = text[: text.index("<species ")].count("\n") + 1
    with pytest.raises(ValueError, match=f"not valid SBML at line {line}:"):
        read_sbml(text.replace('initialAmount="0"', 'initialAmount="none"'))


def test_the_arguments_under_each_of_their_names():
    text, start = birth_death(), {"X": 3}
    assert read_sbml(text, start).initial == start
    assert read_sbml(source=text, initial=start).initial == start
    assert read_sbml(path=text, size=2, ignore=(), initial=start).initial == start
    assert_allclose(births(text, size=2), 8)
    for keywords in {}, {"path": text, "source": text}:
        with pytest.raises(TypeError, match="needs one file"):
            read_sbml(**keywords)


def test_a_huge_file_is_refused_unread(tmp_path):
    with open(tmp_path / "huge.xml", "wb") as file:
        file.truncate(2**26)
    with pytest.raises(ValueError, match="limit of 32 MiB"):
        read_sbml(tmp_path / "huge.xml")


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    ("mark", "encoding", "declared"),
    [
        (codecs.BOM_UTF8, "utf-8", "UTF-8"),
        (codecs.BOM_UTF16_LE, "utf-16-le", "UTF-16"),
        (codecs.BOM_UTF16_BE, "utf-16-be", "UTF-8"),
        (codecs.BOM_UTF32_LE, "utf-32-le", "UTF-32"),
        (b"", "utf-16-be", "UTF-16"),
        (b"", "utf-8", "utf-16"),
        (b"", "latin-1", "ISO-8859-1"),
        (b"", "cp1252", "UTF-8"),
        (b"\n ", "utf-8", "UTF-8"),
    ],
)
def test_files_as_editors_save_them(tmp_path, mark, encoding, declared, line_end):
    text = birth_death("2.5 + X").replace("UTF-8", declared).replace("\n", line_end)
    (path := tmp_path / "modèle.xml").write_bytes(mark + text.encode(encoding))
    assert_allclose(births(path), 2.5 + np.arange(6))


def test_sources_and_pickles():
    text = birth_death()
    for source in text.encode(), io.StringIO(text), io.BytesIO(text.encode()):
        network = pickle.loads(pickle.dumps(read_sbml(source)))
        assert network.stationary_distribution().mean("X") == pytest.approx(8)
    with pytest.raises(FileNotFoundError):
        read_sbml("no such file.xml")
    with pytest.raises(TypeError, match="source must be"):
        read_sbml(3)
    with pytest.raises(ValueError, match="initial has 'Y'"):
        read_sbml(text, initial={"Y": 1})
