"""Write statsmodels' summary tables as HTML, LaTeX and CSV, with the user's labels kept as text."""

import csv
import html
import io
import re

from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import Row

_LATEX = {
    **{sign: "\\" + sign for sign in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
}


def escape_latex(text: str) -> str:
    # A bracket at the start of a row would be read as an argument of the line break before it.
    return re.sub(r"^\[", "{[}", "".join(_LATEX.get(sign, sign) for sign in text))


class EscapedSummary(Summary):
    """statsmodels writes cells into HTML and CSV as they are, and escapes little for LaTeX."""

    def as_csv(self) -> str:
        text = io.StringIO()
        writer = csv.writer(text, lineterminator="\n")
        for table in self.tables:
            writer.writerows([[table.title]] if table.title else [])
            writer.writerows([_csv_cell(str(cell.data).strip()) for cell in row] for row in table)
        writer.writerows([note] for note in (self.extra_txt or "").splitlines())
        return text.getvalue()

    def as_html(self) -> str:
        tables = [
            "<table class='simpletable'>"
            + (f"<caption>{html.escape(table.title)}</caption>" if table.title else "")
            + "".join(f"\n<tr>{_html_cells(row)}</tr>" for row in table)
            + "\n</table>"
            for table in self.tables
        ]
        notes = html.escape(self.extra_txt or "").replace("\n", "<br>")
        # Notebooks would set the text between two dollar signs as mathematics.
        return "\n".join(
            ["<div class='tex2jax_ignore mathjax_ignore'>", *tables, f"<p>{notes}</p></div>"]
        )

    def as_latex(self) -> str:
        lines = []
        for table in self.tables:
            rows = [" & ".join(escape_latex(str(c.data)) for c in row) + r" \\" for row in table]
            layout = "l" + "r" * (len(table[0]) - 1)
            lines += [rf"\begin{{tabular}}{{{layout}}}", r"\toprule", *rows, r"\bottomrule"]
            lines += [r"\end{tabular}", ""]
        return "\n".join([*lines, escape_latex(self.extra_txt or "")])


def _csv_cell(text: str) -> str:
    """Spreadsheets would run a label that begins like a formula."""
    return "'" + text if re.match(r"[=+@]|-(?!inf$|[\d.e+-]+$)", text) else text


def _html_cells(row: Row) -> str:
    tags = [("td" if isinstance(cell.datatype, int) else "th", str(cell.data)) for cell in row]
    return "".join(f"<{tag}>{html.escape(text)}</{tag}>" for tag, text in tags)
