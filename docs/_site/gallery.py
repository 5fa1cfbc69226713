"""Show the notebooks, with their stored outputs, as a gallery on the page ``notebooks``."""

import html
import json
import re
from pathlib import Path

from sphinx.application import Sphinx

from _site import fill

NOTEBOOKS = Path(__file__).parents[2] / "notebooks"


def _card(path: Path) -> str:
    """A link to a notebook, with its title and its last figure."""
    cells = json.loads(path.read_text(encoding="utf-8"))["cells"]
    title = html.escape("".join(cells[0]["source"]).splitlines()[0].lstrip("# "))
    shown = [output.get("data", {}) for cell in cells for output in cell.get("outputs", [])]
    figures = ["".join(data["image/png"]).strip() for data in shown if "image/png" in data]
    image = f'<img alt="" src="data:image/png;base64,{figures[-1]}">' if figures else ""
    return f'<a href="gallery/{path.stem}.html">{image}<span>{title}</span></a>'


def _copy(app: Sphinx) -> None:
    copies = {
        path.name: path.read_bytes().replace(b"](../docs/", b"](../")
        for path in NOTEBOOKS.glob("*.ipynb")
    }
    fill(app.srcdir / "gallery", copies)


def _on_read(app: Sphinx, name: str, source: list[str]) -> None:
    source[0] = re.sub(r"\]\(\.\./notebooks/(\S+\.ipynb)", r"](gallery/\1", source[0])
    source[0] = source[0].replace("](../notebooks)", "](notebooks.md)")
    if name == "notebooks":
        app.env.note_reread()
        cards = "".join(map(_card, sorted(NOTEBOOKS.glob("*.ipynb"))))
        gallery = f'<div class="gallery">{cards}</div>\n\n'
        gallery += "```{toctree}\n:glob:\n:hidden:\n\ngallery/*\n```\n"
        source[0] = source[0].replace("<!-- gallery -->", gallery)


def setup(app: Sphinx) -> dict[str, bool]:
    app.connect("builder-inited", _copy)
    app.connect("source-read", _on_read)
    return {"parallel_read_safe": True}
