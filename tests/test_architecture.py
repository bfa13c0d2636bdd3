"""Imports flow one way, array code needs no PyMC, and no layer reaches into another."""

import ast
import graphlib
import re
import subprocess
import sys
from pathlib import Path

import pytest

import bambi_ppdcpp
from bambi_ppdcpp.families.traits import TRAITS

PACKAGE = Path(bambi_ppdcpp.__file__).parent
# A module may import from its own layer, and from those before it.
ARRAY_LAYERS = [
    "version",
    "messages",
    "wording",
    "arrays",
    "datasets",
    "families",
    "data",
    "design",
    "settings",
    "posterior",
    "estimands",
    "weighting",
    "congruence",
    "sharing",
    "borrowing",
]
LAYERS = [
    *ARRAY_LAYERS,
    *[
        "backend",
        "analysis",
        "direct_fit",
        "diagnostics",
        "plots",
        "model",
        "planning",
        "reporting",
        "__init__",
    ],
]
MODULES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts): path.read_text("utf-8")
    for path in PACKAGE.rglob("*.py")
}


def imports(module):
    """Everything that it imports, within functions and for annotations too."""
    for node in ast.walk(ast.parse(MODULES[module])):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def own_imports(module):
    for name in imports(module):
        root, _, rest = name.partition(".")
        if root == "bambi_ppdcpp":
            owner = rest.rpartition(".")[0]
            yield next(
                m
                for m in (rest, f"{rest}.__init__", owner, f"{owner}.__init__", "__init__")
                if m in MODULES
            )


def layer(module):
    return module.split(".")[0]


def test_every_module_has_a_layer():
    assert set(map(layer, MODULES)) == set(LAYERS)


def test_a_layer_imports_only_what_comes_before_it():
    for module in MODULES:
        for other in own_imports(module):
            assert LAYERS.index(layer(other)) <= LAYERS.index(layer(module)), (module, other)
            assert (layer(module), layer(other)) != ("backend", "borrowing"), (module, other)


def test_there_is_no_import_cycle():
    order = graphlib.TopologicalSorter({module: set(own_imports(module)) for module in MODULES})
    assert len(list(order.static_order())) == len(MODULES)


def test_only_the_back_end_knows_the_libraries_internals():
    for module in (module for module in MODULES if layer(module) != "backend"):
        for name in imports(module):
            root, _, rest = name.partition(".")
            assert root not in ("pymc", "pytensor", "arviz"), (module, name)
            assert root != "formulae" or layer(module) in ("design", "weighting"), (module, name)
            assert not (root == "bambi" and rest), (module, name)


def test_array_code_imports_without_pymc():
    names = [f"bambi_ppdcpp.{m}" for m in MODULES if layer(m) in ARRAY_LAYERS and "__" not in m]
    code = f"import sys, {', '.join(names)}; print({{'pymc', 'bambi', 'arviz'}} & set(sys.modules))"
    found = subprocess.check_output([sys.executable, "-c", code], cwd=PACKAGE.parent, text=True)
    assert found.strip() == "set()"


@pytest.mark.parametrize("package", ["planning", "diagnostics", "plots", "reporting"])
def test_no_private_attribute_of_the_model_is_used(package):
    for module in (module for module in MODULES if layer(module) == package):
        assert not re.findall(r"model\._[a-z]", MODULES[module]), module


def test_the_engine_knows_no_method_by_name():
    methods = {"Normalized", "MetaAnalytic", "Commensurate", "Robust", "SAM", "PPDCPP"}
    for module in (module for module in MODULES if layer(module) in ("posterior", "backend")):
        names = {
            node.id for node in ast.walk(ast.parse(MODULES[module])) if isinstance(node, ast.Name)
        }
        assert not names & methods, module


def test_every_public_name_can_be_imported():
    assert all(getattr(bambi_ppdcpp, name) is not None for name in bambi_ppdcpp.__all__)
    with pytest.raises(AttributeError, match="no attribute 'nothing'"):
        bambi_ppdcpp.nothing  # noqa: B018


def test_no_file_asks_which_method_it_has():
    """`resolve` tells a rule from a method and from a wrapper, and that is all."""
    concrete = (
        "PPDCPP|CPP|ElasticPP|TestThenPool|EmpiricalBayes|Normalized|Robust|SAM|DriftMethod"
        "|MetaAnalytic|Commensurate|Fixed|PerStudy"
    )
    for module, text in MODULES.items():
        assert not re.search(rf"(isinstance\([^()]*|is )\b({concrete})\b\)?[:\n)]", text), module


def test_only_the_back_end_compares_a_familys_name():
    names = "|".join(TRAITS.keys() - {"t", "beta", "wald", "categorical"})
    for module in (module for module in MODULES if layer(module) != "backend"):
        assert not re.search(rf'(==|!=| in) [({{]?"({names})"', MODULES[module]), module
