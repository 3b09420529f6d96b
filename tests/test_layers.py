"""The package's structure: its layers and maps, no circle of imports, and no private access."""

import ast
import re
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

import joblib
import pytest

import bcell

PACKAGE = Path(bcell.__file__).parent
#: Each layer imports only from itself and those before it.
LAYERS = [
    "_typing _version _util",
    "transform families",
    "_probability",
    "_distributions",
    "_tables",
    "_formula",
    "_data",
    "_checks",
    "_likelihood",
    "_estimation",
    "_input",
    "_inference _prediction",
    "_report _storage",
    "_model_parts",
    "_model _results _independent _loading",
    "_comparison _cross_validation diagnostics resampling plots datasets sklearn",
    "__init__",
]
LAYER = {name: i for i, names in enumerate(LAYERS) for name in names.split()}
#: These work on arrays alone.
NUMERICAL = {"transform", "families", "_probability", "_distributions", "_likelihood"}
#: A named tuple's public methods start with an underscore.
OF_TUPLES = {"_replace", "_asdict", "_fields", "_make"}

TREES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__"): (
        ast.parse(path.read_text("utf-8"))
    )
    for path in PACKAGE.rglob("*.py")
}


def place(module):
    return [*module.split("."), "__init__"][1]


def imports(module):
    """Yield each import as a module and a name, those in functions and for types included."""
    for node in ast.walk(TREES[module]):
        if isinstance(node, ast.Import):
            yield from ((alias.name, "") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            for alias in node.names:
                whole = f"{node.module}.{alias.name}"
                yield (whole, "") if whole in TREES else (node.module, alias.name)


def used_by(module):
    return {other for other, _ in imports(module) if other in TREES}


def test_imports_run_down_the_layers():
    pairs = [(module, other) for module in TREES for other in used_by(module)]
    assert [(a, b) for a, b in pairs if LAYER[place(b)] > LAYER[place(a)]] == []


def test_there_is_no_circle_of_imports():
    order = TopologicalSorter({module: used_by(module) for module in TREES}).static_order()
    assert set(order) == set(TREES)


def sibling_imports(uses):
    """Return which files and folders of each package import which others of that same package.

    `uses` maps each module to those that it imports. A folder stands for all that it holds.
    """
    graph = {}
    for module, others in uses.items():
        for other in others:
            parts = zip(module.split("."), other.split("."), strict=False)
            depth = next((i + 1 for i, (a, b) in enumerate(parts) if a != b), None)
            if depth is not None:
                importer = ".".join(module.split(".")[:depth])
                imported = ".".join(other.split(".")[:depth])
                graph.setdefault(importer, set()).add(imported)
    return graph


def test_there_is_no_circle_between_folders():
    graph = sibling_imports({module: used_by(module) for module in TREES})
    assert "bcell._estimation.local" in graph["bcell._estimation.search"]
    TopologicalSorter(graph).prepare()


def test_a_circle_between_folders_shows_even_if_no_files_form_one():
    uses = {"p.fitting.fit": {"p.smoothing.iterate"}, "p.smoothing.iterate": {"p.fitting.newton"}}
    TopologicalSorter(uses).prepare()
    with pytest.raises(CycleError):
        TopologicalSorter(sibling_imports(uses)).prepare()


def test_each_package_names_its_files_in_its_docstring():
    unnamed = []
    for module in TREES:
        package, _, name = module.rpartition(".")
        if package:
            docstring = ast.get_docstring(TREES[package]) or ""
            if not re.search(rf"`{name}(/|\.py)?`", docstring):
                unnamed.append(module)
    assert unnamed == []


def test_the_numerical_layers_know_no_tables():
    used = {o.split(".")[0] for m in TREES if place(m) in NUMERICAL for o, _ in imports(m)}
    assert not used & {"pandas", "statsmodels", "patsy", "formulaic"}


def test_optional_libraries_stay_optional():
    pairs = {(place(m), other.split(".")[0]) for m in TREES for other, _ in imports(m)}
    optional = {pair for pair in pairs if pair[1] in ("sklearn", "polars", "pyarrow")}
    assert optional == {("sklearn", "sklearn")}


def test_the_listing_shows_what_is_public():
    public = {place(module) for module in TREES if not place(module).startswith("_")}
    assert public == {
        "datasets",
        "diagnostics",
        "families",
        "plots",
        "resampling",
        "sklearn",
        "transform",
    }


def is_private(name):
    return name.startswith("_") and not name.endswith("__") and name not in OF_TUPLES


def test_private_names_stay_in_their_module():
    faults = []
    for module, tree in TREES.items():
        nodes = list(ast.walk(tree))
        attributes = [node for node in nodes if isinstance(node, ast.Attribute)]
        own = {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
        own |= {node.attr for node in attributes if isinstance(node.ctx, ast.Store)}
        for node in attributes:
            inherited = ast.unparse(node.value) in ("self", "cls", "super()")
            if is_private(node.attr) and not inherited and node.attr not in own:
                faults.append((module, ast.unparse(node)))
        faults += [(module, n) for other, n in imports(module) if other in TREES and is_private(n)]
    assert faults == []


def test_no_private_name_of_another_library_is_imported():
    foreign = [pair for module in TREES for pair in imports(module) if pair[0] not in TREES]
    parts = {part for module, name in foreign for part in [*module.split("."), name]}
    assert [part for part in parts if is_private(part)] == []
    # joblib has no underscores to go by: what it supports is what its top level lists.
    from_joblib = {pair for pair in foreign if pair[0].split(".")[0] == "joblib"}
    assert from_joblib <= {("joblib", name) for name in joblib.__all__}


def test_no_private_attribute_of_another_library_is_used():
    defined = set()
    used = set()
    for node in (node for tree in TREES.values() for node in ast.walk(tree)):
        if isinstance(node, ast.FunctionDef):
            defined.add(node.name)
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            defined.add(node.id)
        elif isinstance(node, ast.Attribute):
            (defined if isinstance(node.ctx, ast.Store) else used).add(node.attr)
        elif isinstance(node, ast.Call) and ast.unparse(node.func) in ("getattr", "hasattr"):
            used |= {arg.value for arg in node.args[1:2] if isinstance(arg, ast.Constant)}
    assert [name for name in used - defined if is_private(name)] == []
