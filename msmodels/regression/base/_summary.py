"""A fit as statsmodels' summary tables, with the user's labels kept as text."""

import html
import re
from typing import Any

from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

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


class _Summary(Summary):
    """statsmodels writes cells into HTML unescaped, and escapes only some signs for LaTeX."""

    def as_html(self) -> str:
        tables = [
            "<table class='simpletable'>"
            + (f"<caption>{html.escape(table.title)}</caption>" if table.title else "")
            + "".join(f"\n<tr>{_html_cells(row)}</tr>" for row in table)
            + "\n</table>"
            for table in self.tables
        ]
        return "\n".join(tables) + f"\n<p>{html.escape(self.extra_txt or '')}</p>"

    def as_latex(self) -> str:
        lines = []
        for table in self.tables:
            rows = [" & ".join(escape_latex(str(c.data)) for c in row) + r" \\" for row in table]
            layout = "l" + "r" * (len(table[0]) - 1)
            lines += [rf"\begin{{tabular}}{{{layout}}}", r"\toprule", *rows, r"\bottomrule"]
            lines += [r"\end{tabular}", ""]
        return "\n".join([*lines, escape_latex(self.extra_txt or "")])


def _html_cells(row: Any) -> str:
    tags = [("td" if isinstance(cell.datatype, int) else "th", str(cell.data)) for cell in row]
    return "".join(f"<{tag}>{html.escape(text)}</{tag}>" for tag, text in tags)


def summarise(result: Any, title: str, details: list[tuple[str, str]], alpha: float) -> Summary:
    facts = result._fitted.statistics
    left = [
        ("Transitions:", result.model.endog_names),
        *details,
        ("Covariance:", "clustered by person" if facts.cov_type == "cluster" else "nonrobust"),
        ("Weights:", "sampling" if facts.weighted else "none"),
        ("Converged:", "yes" if facts.converged else "NO"),
    ]
    right = [
        ("Persons:", f"{facts.persons:,}"),
        ("Records:", f"{facts.records:,}"),
        ("Events:", f"{facts.events:,}"),
        ("Time at risk:", f"{facts.exposure:,.1f}"),
        ("Parameters:", f"{facts.df:.4g}"),
        ("Log-likelihood:", f"{result.llf:.3f}"),
        ("AIC:", f"{result.aic:.3f}"),
        ("BIC:", f"{result.bic:.3f}"),
    ]
    height = max(len(left), len(right))
    left, right = (side + [("", "")] * (height - len(side)) for side in (left, right))
    summary = _Summary()
    summary.tables.append(
        SimpleTable(
            [[*one, *other] for one, other in zip(left, right, strict=True)],
            title=title,
            txt_fmt={"data_aligns": "lllr", "colsep": "  "},
        )
    )
    if len(result.params):
        summary.add_table_params(
            result, yname="", xname=list(result.params.index), alpha=alpha, use_t=False
        )
    notes = [f"Formula: {result.model.formula}"]
    if facts.dropped:
        notes.append(f"{facts.dropped:,} records with missing values were left out.")
    if result.bse.isna().any():
        notes.append("A coefficient with no standard error is aliased or has no finite estimate.")
    summary.add_extra_txt(notes)
    return summary
