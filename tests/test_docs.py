"""The manual's examples run, page by page, and each public name has one of its own."""

import inspect
import re
import sys
import types
from functools import reduce
from importlib.util import find_spec
from pathlib import Path

import matplotlib
import pytest

import msmodels as ms

ROOT = Path(__file__).resolve().parents[1]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [ROOT / "README.md"] + [
    pytest.param(page, marks=pytest.mark.manual)
    for page in sorted(ROOT.glob("docs/*.md"))
    if BLOCK.search(page.read_text())
]
PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (ms, ms.hazards, ms.plot, ms.datasets)
    for name in module.__all__
    if not inspect.ismodule(getattr(module, name))
}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_examples_run(page, tmp_path, monkeypatch, capsys):
    code = "\n".join(BLOCK.findall(page.read_text()))
    if re.search(r"lifelines|ms\.parametric", code) and not find_spec("lifelines"):
        pytest.skip("the page needs lifelines")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(matplotlib.rcParams, "figure.max_open_warning", 0)
    script = types.ModuleType("example")
    monkeypatch.setitem(sys.modules, "example", script)
    exec(compile(code, page.name, "exec"), vars(script))
    if page.name == "README.md":  # the one page that holds its output
        printed = re.sub(r" +\n", "\n", capsys.readouterr().out)
        assert f"```text\n{printed}```" in page.read_text()


@pytest.mark.parametrize("name", PUBLIC)
def test_each_public_name_has_an_example(name):
    assert ">>>" in inspect.getdoc(PUBLIC[name])


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))], ids=lambda p: p.name
)
def test_the_prose_names_only_what_exists(page):
    classes = {"ms": ms, "lex": ms.Lexis, "model": ms.MultiStateModel}
    for head, path in re.findall(r"`(ms|lex|model)\.(\w+(?:\.\w+)*)", page.read_text()):
        if head != "lex" or path not in {"id", "dur", "Cst", "Xst"}:  # Epi's columns
            reduce(getattr, path.split("."), classes[head])
