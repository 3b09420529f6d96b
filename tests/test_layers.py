"""Each layer of the package imports only from itself and those before it."""

import ast
from pathlib import Path

import bcell

PACKAGE = Path(bcell.__file__).parent
NUMERICAL = [{"transform", "families"}, {"_normalizer"}, {"_distributions"}, {"estimation"}]
USES = {"selection", "diagnostics", "resampling", "plots", "datasets"}


def layer(name):
    if name in ("_typing", "_version"):
        return -1
    return next((i for i, names in enumerate(NUMERICAL) if name in names), 4 + (name in USES))


def imports(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def test_layers():
    faults = []
    for path in set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py"}:
        own = layer(path.relative_to(PACKAGE).parts[0].removesuffix(".py"))
        for top, *rest in imports(path):
            tabular = top in ("pandas", "statsmodels") and own < 4 and path.name != "methods.py"
            if tabular or (top == "bcell" and layer(rest[0]) > own):
                faults.append((path.name, top, *rest))
    assert faults == []
