"""Imports run one way, and slow libraries wait until they are needed."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

import msmodels

PACKAGE = Path(msmodels.__file__).parent
ROOMS = [
    "numerics",
    "lexis",
    "empirical",
    "formula",
    "regression",
    "transitions",
    "prediction",
    "diagnostics",
]
EDGES = {"storage", "plotting", "plot", "datasets", "demo"}


def imports(nodes):
    for node in nodes:
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def rooms(nodes):
    return {name.split(".")[1] for name in imports(nodes) if name.startswith("msmodels.")}


@pytest.mark.parametrize("room", ROOMS)
def test_a_room_imports_only_rooms_above_it(room):
    for file in (PACKAGE / room).glob("*.py"):
        tree = ast.parse(file.read_text())
        assert not rooms(ast.walk(tree)) & set(ROOMS[ROOMS.index(room) + 1 :]), file.name
        assert not rooms(tree.body) & EDGES, file.name


def test_only_formulas_import_patsy():
    users = {
        file.parent.name
        for file in PACKAGE.rglob("*.py")
        if any(name.startswith("patsy") for name in imports(ast.walk(ast.parse(file.read_text()))))
    }
    assert users == {"formula"}


def test_every_module_within_a_room_is_private():
    assert [file.name for file in PACKAGE.glob("*/*.py") if not file.name.startswith("_")] == []


def test_simulating_loads_no_slow_library():
    code = (
        "import sys, msmodels as ms\n"
        "ms.MultiStateModel({'H': {'D': 1}}).simulate('H', 1)\n"
        "print(*{'statsmodels', 'lifelines', 'matplotlib', 'dask', 'patsy'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == ""
