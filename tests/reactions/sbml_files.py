"""Small SBML documents, written as text so that a test can hold any fault."""

import libsbml

NAMESPACES = {
    2: 'xmlns="http://www.sbml.org/sbml/level2/version4" level="2" version="4"',
    3: 'xmlns="http://www.sbml.org/sbml/level3/version2/core" level="3" version="2"',
}


def math(formula):
    if formula.startswith("<"):
        return f'<math xmlns="http://www.w3.org/1998/Math/MathML">{formula}</math>'
    text = libsbml.writeMathMLToString(libsbml.parseL3Formula(formula))
    return text[text.index("<math") :]


def species(name, amount=0, *, start="initialAmount", counted=True, boundary=False):
    return (
        f'<species id="{name}" compartment="cell" {start}="{amount}" constant="false" '
        f'hasOnlySubstanceUnits="{str(counted).lower()}" '
        f'boundaryCondition="{str(boundary).lower()}"/>'
    )


def parameter(name, value=None):
    stated = 'constant="false"' if value is None else f'value="{value}" constant="true"'
    return f'<parameter id="{name}" {stated}/>'


def rule(name, formula, kind="assignmentRule"):
    return f'<{kind} variable="{name}">{math(formula)}</{kind}>'


def function(name, formula):
    return f'<functionDefinition id="{name}">{math(formula)}</functionDefinition>'


def listed(kind, items):
    return f"<listOf{kind}>\n{''.join(items)}</listOf{kind}>\n" if items else ""


def reaction(name, reactants, products, law, *, local=None, level=3, reversible=False):
    constant = ' constant="true"' * (level == 3)
    sides = [
        [
            f'<speciesReference species="{s}" stoichiometry="{n}"{constant}/>'
            for s, n in side.items()
        ]
        for side in (reactants, products)
    ]
    tag = "localParameter" if level == 3 else "parameter"
    values = [f'<{tag} id="{k}" value="{v}"/>' for k, v in (local or {}).items()]
    flag = "" if reversible is None else f' reversible="{str(reversible).lower()}"'
    return (
        f'<reaction id="{name}"{flag}>\n'
        + listed("Reactants", sides[0])
        + listed("Products", sides[1])
        + f"<kineticLaw>{math(law)}{listed(f'{tag[0].upper()}{tag[1:]}s', values)}"
        + "</kineticLaw></reaction>\n"
    )


def document(level=3, size=1, attributes="", **lists):
    order = (
        "FunctionDefinitions Compartments Species Parameters InitialAssignments Rules "
        "Reactions Events"
    )
    stated = "" if size is None else f'size="{size}"'
    lists["Compartments"] = [f'<compartment id="cell" {stated} constant="true"/>']
    body = "".join(listed(kind, lists.get(kind)) for kind in order.split())
    return (
        f'<?xml version="1.0" encoding="UTF-8"?>\n<sbml {NAMESPACES[level]}>\n'
        f'<model id="m" name="Größe µ" {attributes}>\n{body}</model>\n</sbml>\n'
    )


def birth_death(birth="4", death="0.5 * X", level=3, **lists):
    """X is Poisson with mean 8, unless the laws are changed."""
    lists.setdefault("Species", [species("X")])
    lists["Reactions"] = [
        reaction("birth", {}, {"X": 1}, birth, level=level),
        reaction("death", {"X": 1}, {}, death, level=level),
        *lists.get("Reactions", []),
    ]
    return document(level, **lists)
