"""Hand each page's ``python`` fences to myst-nb, which runs them and shows what they give.

A fence is divided after each bare expression, so that a table or figure follows its own line.
"""

import ast
import re
from collections.abc import Iterator
from pathlib import Path

from sphinx.application import Sphinx

FENCE = re.compile(r"^```python\n(.*?)^```\n", re.MULTILINE | re.DOTALL)
STILL_DRAWING = re.compile(r"\bax=|^(ax|axes|fig|plt)\b")
HEADER = """---
file_format: mystnb
kernelspec: {name: python3, display_name: Python}
---
"""


def cells(code: str) -> Iterator[str]:
    lines, first = code.splitlines(), 0
    for statement in ast.parse(code).body:
        if isinstance(statement, ast.Expr) and not STILL_DRAWING.search(ast.unparse(statement)):
            yield "\n".join(lines[first : statement.end_lineno])
            first = statement.end_lineno
    yield "\n".join(lines[first:])


def _directives(fence: re.Match[str]) -> str:
    found = (cell.strip("\n") for cell in cells(fence[1]))
    return "".join(f"```{{code-cell}} ipython3\n{cell}\n```\n" for cell in found if cell)


def as_notebook(page: str) -> str:
    settings = Path(__file__).with_name("kernel.py").read_text()
    hidden = f"```{{code-cell}} ipython3\n:tags: [remove-cell]\n{settings}```\n"
    return HEADER + hidden + FENCE.sub(_directives, page)


def _on_read(app: Sphinx, name: str, source: list[str]) -> None:
    if app.env.doc2path(name).suffix == ".md" and FENCE.search(source[0]):
        source[0] = as_notebook(source[0])


def setup(app: Sphinx) -> dict[str, bool]:
    app.connect("source-read", _on_read)
    return {"parallel_read_safe": True}
