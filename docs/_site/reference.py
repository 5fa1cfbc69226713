"""A page for each name in the package's ``__all__`` lists, and links to them from the prose."""

import inspect
import re
from collections import defaultdict
from collections.abc import Iterator
from types import ModuleType

from docutils import nodes
from sphinx import addnodes
from sphinx.application import Sphinx

import msmodels
from _site import fill

# The heading under which each room's public names are listed, in order.
HEADINGS = {
    "lexis": "Follow-up",
    "inputs": "Files and dates",
    "empirical": "Without a model",
    "relative": "Without a model",
    "regression": "Regression",
    "formula": "Terms in formulas",
    "timescales": "Terms in formulas",
    "transitions": "Transitions",
    "prediction": "Prediction",
    "reporting": "Prediction",
    "storage": "Prediction",
    "population": "Open populations",
    "diagnostics": "Checks and scores",
    "scoring": "Checks and scores",
    "plotting": "Figures",
    "datasets": "Data sets",
    "errors": "Errors",
}
# What the manual's variables hold, so that `lex.cut` links to Lexis.cut.
VARIABLES = {
    "lex": "Lexis",
    "model": "MultiStateModel",
    "risk": "Prediction",
    "fit": "PoissonResults",
}
CALL = re.compile(r"(?:ms\.)?([A-Za-z_]\w*)((?:\.\w+)*)(?:\(.*\))?")


def public(module: ModuleType = msmodels) -> Iterator[tuple[str, object]]:
    for name in module.__all__:
        value = getattr(module, name)
        if inspect.ismodule(value):
            yield from public(value)
        else:
            yield f"{module.__name__}.{name}", value


def members(cls: type) -> list[str]:
    """The documented members that we define; statsmodels documents those that it gives."""
    ours = {name for c in cls.__mro__ if c.__module__.startswith("msmodels") for name in vars(c)}
    described = (inspect.isroutine, inspect.isdatadescriptor)
    return [
        name
        for name, value in inspect.getmembers(cls)
        if name in ours and name[0] != "_"
        if any(test(value) for test in described) and inspect.getdoc(value)
    ]


def page(name: str, value: object) -> str:
    title = name.removeprefix("msmodels.")
    text = f"{title}\n{'=' * len(title)}\n\n.. currentmodule:: msmodels\n\n"
    if not inspect.isclass(value):
        return f"{text}.. autofunction:: {name}\n"
    if issubclass(value, Exception):
        return f"{text}.. autoexception:: {name}\n"
    # A class whose docstring has no parameters is only ever returned: its constructor is private.
    signature = "" if "Parameters\n---" in inspect.getdoc(value) else "()"
    text += f".. autoclass:: {name}{signature}\n"
    for member in members(value):
        kind = "method" if inspect.isroutine(getattr(value, member)) else "property"
        text += f"\n   .. auto{kind}:: {member}"
    return text + "\n"


def listing() -> str:
    """A table of names and summaries under each heading."""
    groups = defaultdict(list, {heading: [] for heading in HEADINGS.values()})
    for name, value in sorted(public(), key=lambda item: inspect.isclass(item[1])):
        room = value.__module__.split(".")[1]
        groups[HEADINGS.get(room, room.capitalize())].append(name.removeprefix("msmodels."))
    text = ""
    for heading, names in groups.items():
        rows = "".join(f"   {name}\n" for name in names)
        table = f".. currentmodule:: msmodels\n\n.. autosummary::\n   :nosignatures:\n\n{rows}"
        text += f"## {heading}\n\n```{{eval-rst}}\n{table}```\n\n"
    return text + "```{toctree}\n:glob:\n:hidden:\n\nreference/*\n```\n"


def target(code: str, names: set[str]) -> str | None:
    """The public name that a piece of inline code calls, if it clearly calls one."""
    call = CALL.fullmatch(code)
    if call is None:
        return None
    head, rest = call.groups()
    if not (code.startswith("ms.") or rest or head[0].isupper()):
        return None  # a bare `rates` may be an argument, or a function of R's
    name = f"msmodels.{VARIABLES.get(head, head)}{rest}"
    return name if name in names or name.rpartition(".")[0] in names else None


def _write_pages(app: Sphinx) -> None:
    # Occupancy and occupancy would be one file on macOS and Windows.
    pages = {
        name + ("-class.rst" if inspect.isclass(value) else ".rst"): page(name, value).encode()
        for name, value in public()
    }
    fill(app.srcdir / "reference", pages)


def _on_read(app: Sphinx, name: str, source: list[str]) -> None:
    if name == "api":
        app.env.note_reread()
        source[0] = source[0].replace("<!-- names -->", listing())


def _link(app: Sphinx, tree: nodes.document) -> None:
    names = {name for name, _ in public()}
    for code in list(tree.findall(nodes.literal)):
        name = target(code.astext(), names)
        if name and not isinstance(code.parent, addnodes.pending_xref | nodes.reference):
            link = addnodes.pending_xref("", refdomain="py", reftype="obj", reftarget=name)
            code.parent.replace(code, link)
            link.append(code)


def setup(app: Sphinx) -> dict[str, bool]:
    app.connect("builder-inited", _write_pages)
    app.connect("source-read", _on_read)
    app.connect("doctree-read", _link)
    return {"parallel_read_safe": True}
