"""Imports run one way, and slow libraries wait until they are needed."""

import ast
import subprocess
import sys
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import msmodels

PACKAGE = Path(msmodels.__file__).parent
#: In the order that data flow. Rooms on one line do not import each other.
ORDER = """
    errors _version
    _messages _atomic
    numerics
    numerics.parallel
    numerics.inference
    inputs
    inputs.files
    timescales
    reporting
    lexis.records
    lexis.construct
    lexis.operations
    lexis.partitions
    lexis
    empirical
    empirical.life_tables
    formula.splines
    formula
    transitions
    transitions.forms
    regression regression.base
    regression.poisson regression.cox regression.parametric regression.panel
    regression.comparison
    adapters
    prediction.setup
    prediction.solver prediction.simulator
    prediction.averages
    prediction.questions
    prediction
    diagnostics
    scoring relative population
    storage plotting datasets
    hazards plot
    demo
"""
RANK = {room: rank for rank, line in enumerate(ORDER.split("\n")) for room in line.split()}
#: What ``.save()``, ``.load()`` and ``.plot()`` import when they are called.
LAZY = {"storage", "plotting", "plot"}
MODULES = {
    ".".join(file.relative_to(PACKAGE).with_suffix("").parts): ast.parse(file.read_text())
    for file in PACKAGE.rglob("*.py")
    if file.name != "__init__.py"
}


def room_of(module):
    return module.rpartition(".")[0] or module


def imports(node, lazy=False):
    """Each imported name, and whether it is imported within a function."""
    if isinstance(node, ast.Import):
        yield from ((alias.name, lazy) for alias in node.names)
    elif isinstance(node, ast.ImportFrom):
        yield from ((f"{node.module}.{alias.name}", lazy) for alias in node.names)
    for child in ast.iter_child_nodes(node):
        yield from imports(child, lazy or isinstance(node, ast.FunctionDef))


def dependencies(module):
    """Our modules that it imports, for type hints too."""
    found = set()
    for name, lazy in imports(MODULES[module]):
        path = name.removeprefix("msmodels.")
        other = path if path in MODULES else room_of(path)
        if path != name and other in MODULES and not (lazy and room_of(other) in LAZY):
            found.add(other)
    return found


def test_every_room_has_its_place_in_the_order():
    assert {room_of(module) for module in MODULES} - RANK.keys() == set()


@pytest.mark.parametrize("room", RANK)
def test_a_room_imports_only_rooms_above_it(room):
    wrong = [
        f"{module} imports {other}"
        for module in MODULES
        if room_of(module) == room
        for other in dependencies(module)
        if room_of(other) != room and RANK[room_of(other)] >= RANK[room]
    ]
    assert not wrong, "\n".join(wrong)


def test_no_imports_run_in_a_circle():
    order = TopologicalSorter({module: dependencies(module) for module in MODULES})
    assert set(order.static_order()) == set(MODULES)


def test_prediction_knows_no_model_family():
    used = {
        m for module in MODULES if module.startswith("prediction") for m in dependencies(module)
    }
    assert [module for module in used if module.startswith(("regression", "adapters"))] == []


def test_no_object_changes_its_class():
    stores = [
        module
        for module, tree in MODULES.items()
        for node in ast.walk(tree)
        if getattr(node, "attr", None) == "__class__" and isinstance(node.ctx, ast.Store)
    ]
    assert stores == []


def test_only_formulas_import_patsy():
    users = {
        module.partition(".")[0]
        for module, tree in MODULES.items()
        if any(name.startswith("patsy") for name, _ in imports(tree))
    }
    assert users == {"formula"}


def test_every_module_within_a_room_is_private():
    assert [m for m in MODULES if "." in m and not m.rpartition(".")[2].startswith("_")] == []


def test_simulating_loads_no_slow_library():
    code = (
        "import sys, msmodels as ms\n"
        "ms.MultiStateModel({'H': {'D': 1}}).simulate('H', 1)\n"
        "print(*{'statsmodels', 'lifelines', 'matplotlib', 'dask', 'patsy'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == ""
