"""Imports flow one way, and only the back end knows Bambi's internals and PyMC."""

import ast
from pathlib import Path

import pytest

import bambi_ppdcpp

PACKAGE = Path(bambi_ppdcpp.__file__).parent
# A module may import from its own layer, and from those before it.
LAYERS = [
    *("version", "messages", "arrays", "datasets", "data", "design", "families", "posterior"),
    *(
        "weighting",
        "congruence",
        "borrowing",
        "backend",
        "sources",
        "analysis",
        "fitting",
        "diagnostics",
        "model",
    ),
    *("planning", "__init__"),
]


def imports(path):
    for node in ast.parse(path.read_text("utf-8")).body:
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("layer", LAYERS)
def test_a_layer_imports_only_what_comes_before_it(layer):
    paths = [*PACKAGE.glob(f"{layer}.py"), *PACKAGE.glob(f"{layer}/*.py")]
    assert paths
    for path in paths:
        for name in imports(path):
            root, _, rest = name.partition(".")
            if root == "bambi_ppdcpp":
                assert LAYERS.index(rest.split(".")[0]) <= LAYERS.index(layer), (path.name, name)
            elif layer != "backend":
                assert root not in ("pymc", "pytensor", "arviz"), (path.name, name)
                assert root != "formulae" or layer in ("design", "weighting"), (path.name, name)
                assert not (root == "bambi" and rest), (path.name, name)


def test_every_module_has_a_layer():
    found = {
        path.relative_to(PACKAGE).parts[0].removesuffix(".py") for path in PACKAGE.rglob("*.py")
    }
    assert found == set(LAYERS)
