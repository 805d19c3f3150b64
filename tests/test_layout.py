"""Imports point down the list of layers only."""

import ast
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "lowrank_perron"
LAYERS = [
    "_reactions",
    "_means",
    "_eigs",
    "_run",
    "_models",
    "_recovery",
    "_solvers",
    "_classify",
    "_proof",
    "_nonnegative",
    "_operators",
    "_results",
]


def imported_layers(path):
    depth = len(path.relative_to(PACKAGE).parts)
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.level == depth:
            names = [node.module] if node.module else [a.name for a in node.names]
            yield from (name.partition(".")[0] for name in names)


@pytest.mark.parametrize("layer", LAYERS[3:])
def test_a_layer_imports_nothing_above_it(layer):
    above = {
        *LAYERS[: LAYERS.index(layer)],
        "baselines",
        "estimator",
        "gallery",
        "plot",
    }
    paths = list((PACKAGE / layer).rglob("*.py"))
    assert paths
    for path in paths:
        assert not above.intersection(imported_layers(path)), path
