"""``ms.ratio_table``: the ratios of several fits side by side, as a paper prints them."""

import html
import re
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from msmodels._messages import unknown
from msmodels.errors import MsmodelsError
from msmodels.formula._factor import Factor
from msmodels.formula._term import Term
from msmodels.inputs._states import listed
from msmodels.numerics._arrays import Floats
from msmodels.numerics.inference._intervals import level, normal_quantile
from msmodels.regression.base._fitted import Fitted
from msmodels.regression.base._results import HazardResults
from msmodels.regression.base._summary import escape_latex
from msmodels.reporting._display import as_html
from msmodels.reporting._groups import labels

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LEVEL = re.compile(r"\[(?:T\.)?(.*?)\](?::|$)")
_COLUMNS = ("term", "level", "model", "estimate", "lower", "upper", "reference")


@dataclass(frozen=True, eq=False, repr=False)
class RatioTable:
    """Ratios by term and model. It is returned by :func:`ratio_table`, and prints as a table.

    Attributes
    ----------
    ci : float
        The level of the limits.

    Examples
    --------
    >>> import msmodels as ms
    >>> data = {"t": [1, 1, 2, 3], "to": list("DDDH"), "x": [0, 1, 1, 0]}
    >>> lex = ms.Lexis(data, {"time": 0}, {"time": "t"}, entry_state="H", exit_state="to")
    >>> "2.67 (0.24, 29.41)" in str(ms.ratio_table({"Crude": ms.poisson("x", lex).fit()}))
    True
    """

    ci: float
    _ratios: pd.DataFrame
    #: The rows below the ratios, with a column for each model.
    _footer: pd.DataFrame
    #: Terms that are in a model but not in the table.
    _omitted: list[str]

    def to_frame(self) -> pd.DataFrame:
        """The unrounded ``estimate``, ``lower`` and ``upper``, indexed by term, level and model.

        A ``reference`` level has the ratio 1 and no limits.

        Examples
        --------
        >>> import msmodels as ms
        >>> data = {"t": [1, 1, 2, 3], "to": list("DDDH"), "x": list("abba")}
        >>> lex = ms.Lexis(data, {"time": 0}, {"time": "t"}, entry_state="H", exit_state="to")
        >>> table = ms.ratio_table({"Crude": ms.poisson("x", lex).fit()})
        >>> table.to_frame().estimate.round(2).tolist()
        [1.0, 2.67]
        """
        return self._ratios.set_index(["term", "level", "model"])

    def to_html(self) -> str:
        """The table as HTML, which word processors can paste.

        Examples
        --------
        >>> import msmodels as ms
        >>> data = {"t": [1, 1, 2, 3], "to": list("DDDH"), "x": [0, 1, 1, 0]}
        >>> lex = ms.Lexis(data, {"time": 0}, {"time": "t"}, entry_state="H", exit_state="to")
        >>> "<table" in ms.ratio_table({"Crude": ms.poisson("x", lex).fit()}).to_html()
        True
        """
        table = self._cells().to_html(index=False, justify="center")
        note = f"<p>{html.escape(self._note())}</p>" if self._omitted else ""
        return as_html(html.escape(self._heading()), table + note)

    def to_latex(self) -> str:
        """The table as a LaTeX ``tabular``, which needs no package.

        Examples
        --------
        >>> import msmodels as ms
        >>> data = {"t": [1, 1, 2, 3], "to": list("DDDH"), "x": [0, 1, 1, 0]}
        >>> lex = ms.Lexis(data, {"time": 0}, {"time": "t"}, entry_state="H", exit_state="to")
        >>> ms.ratio_table({"Crude": ms.poisson("x", lex).fit()}).to_latex().split()[0]
        '\\\\begin{tabular}{llr}'
        """
        cells, models = self._cells(), len(self._footer.columns)
        head, *body = (
            " & ".join(map(escape_latex, row)) + r" \\"
            for row in [list(cells), *cells.to_numpy().tolist()]
        )
        body.insert(len(body) - len(self._footer), r"\hline")
        notes = filter(None, [self._heading(), self._note()])
        below = [rf"\multicolumn{{{models + 2}}}{{l}}{{{escape_latex(x)}}} \\" for x in notes]
        lines = [r"\hline", head, r"\hline", *body, r"\hline", *below]
        return "\n".join([rf"\begin{{tabular}}{{ll{'r' * models}}}", *lines, r"\end{tabular}"])

    def plot(self, **options: Any) -> "Axes":
        """Draw the ratios and return the Axes. The options are those of ``ms.plot.forest``.

        Examples
        --------
        >>> import msmodels as ms
        >>> data = {"t": [1, 1, 2, 3], "to": list("DDDH"), "x": [0, 1, 1, 0]}
        >>> lex = ms.Lexis(data, {"time": 0}, {"time": "t"}, entry_state="H", exit_state="to")
        >>> ax = ms.ratio_table({"Crude": ms.poisson("x", lex).fit()}).plot()
        """
        from msmodels import plot

        return plot.forest(self, **options)

    def _rows(self) -> list[tuple[str, str]]:
        return list(dict.fromkeys(zip(self._ratios["term"], self._ratios["level"], strict=True)))

    def _cells(self) -> pd.DataFrame:
        """Everything as text. A term is named in its first row."""
        models, rows = list(self._footer.columns), self._rows()
        text = {(one.term, one.level, one.model): written(one) for one in self._ratios.itertuples()}
        body = [
            [term * (i == 0 or rows[i - 1][0] != term), name]
            + [text.get((term, name, model), "") for model in models]
            for i, (term, name) in enumerate(rows)
        ]
        body += [[str(name), "", *row] for name, row in self._footer.iterrows()]
        return pd.DataFrame(body, columns=["", "", *map(str, models)])

    def _heading(self) -> str:
        kinds = self._footer.loc["Ratio"].unique()
        return f"{kinds[0] if len(kinds) == 1 else 'Ratio'}s with {100 * self.ci:g}% limits"

    def _note(self) -> str:
        return f"Not shown: {', '.join(self._omitted)}" if self._omitted else ""

    def __repr__(self) -> str:
        cells = self._cells()
        rows = [list(cells), *cells.to_numpy().tolist()]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = [
            "  ".join(f"{x:{'<' if i < 2 else '>'}{widths[i]}}" for i, x in enumerate(row)).rstrip()
            for row in rows
        ]
        rule, end = "-" * (sum(widths) + 2 * len(widths) - 2), len(lines) - len(self._footer)
        parts = [self._heading(), lines[0], rule, *lines[1:end], rule, *lines[end:], self._note()]
        return "\n".join(parts).rstrip()

    def _repr_html_(self) -> str:
        return self.to_html()


def written(row: Any) -> str:
    """A row of the ratios as a cell of the table."""
    if row.reference:
        return "1.00 (reference)"
    if np.isnan(row.lower):
        return "not estimable"
    return f"{row.estimate:.2f} ({row.lower:.2f}, {row.upper:.2f})"


def ratio_table(
    fits: Mapping[Any, HazardResults] | HazardResults,
    terms: str | Sequence[str] | None = None,
    *,
    labels: Mapping[str, str] | None = None,
    ci: float = 0.95,
) -> RatioTable:
    """Tabulate the ratios of several fits, with reference levels, events and person-time.

    A factor's levels are set against its reference level, whatever its coding, and a number's
    ratio is for one unit. Poisson fits give rate ratios, Cox fits hazard ratios and parametric
    fits time ratios; the table says which.

    Parameters
    ----------
    fits : dict of fits by name, or one fit
    terms : str or list of str, optional
        The terms to show, in order. By default all but the intercept and splines, whose
        coefficients are no ratios that a reader could use. A note lists the terms not shown.
    labels : dict, optional
        Names, by term.
    ci : float
        The level of the Wald limits.

    Returns
    -------
    RatioTable
        With ``to_html()``, ``to_latex()``, ``to_frame()`` and ``plot()``.

    Examples
    --------
    >>> import msmodels as ms
    >>> data = {"t": [1, 1, 2, 3], "to": list("DDDH"), "sex": list("FMMF")}
    >>> lex = ms.Lexis(data, {"time": 0}, {"time": "t"}, entry_state="H", exit_state="to")
    >>> ms.ratio_table({"Crude": ms.poisson("sex", lex).fit()})
    Rate ratios with 95% limits
                                 Crude
    ----------------------------------
    sex          F    1.00 (reference)
                 M  2.67 (0.24, 29.41)
    ----------------------------------
    Ratio                   Rate ratio
    Events                           3
    Person-time                    7.0
    """
    fitted, ci = _read(fits), level(ci)
    every = [term for one in fitted.values() for term in one.design.terms if term.factors]
    names = {term.name: _name(term) for term in every}
    names |= {name: name for name in names.values()}
    if terms is None:
        chosen = list(dict.fromkeys(_name(term) for term in every if not _is_curve(term)))
    else:
        chosen = list(dict.fromkeys(_known(name, names) for name in listed(terms)))
    if not chosen:
        raise MsmodelsError(
            "There is no ratio to show: the fits have only intercepts and splines, or terms is "
            "empty. Draw a spline with ms.plot.terms, or take its ratios with fit.contrast."
        )
    shown = {_known(term, names): text for term, text in (labels or {}).items()}
    if len({shown.get(name, name) for name in chosen}) < len(chosen):
        raise MsmodelsError("labels gives two terms the same name.")
    rows = []
    for name in chosen:
        found = [
            (str(shown.get(name, name)), label, model, *values)
            for model, one in fitted.items()
            for term in one.design.terms
            if term.factors and _name(term) == name
            for label, *values in _ratios(one, term, ci)
        ]
        order = {label: i for i, label in enumerate(dict.fromkeys(row[1] for row in found))}
        rows += sorted(found, key=lambda row: order[row[1]])
    omitted = [shown.get(k, k) for k in dict.fromkeys(map(_name, every)) if k not in chosen]
    return RatioTable(ci, pd.DataFrame(rows, columns=_COLUMNS), _footer(fitted), omitted)


def _read(fits: Any) -> dict[Hashable, Fitted]:
    named = {"Estimate": fits} if isinstance(fits, HazardResults) else fits
    if not isinstance(named, Mapping) or not named:
        raise MsmodelsError("fits must be a dict of fits by name, as in {'Crude': fit}.")
    for name, fit in named.items():
        if not isinstance(fit, HazardResults):
            raise MsmodelsError(
                f"{name!r} is a {type(fit).__name__}, but a column of the table needs one result "
                "of ms.poisson, ms.cox or ms.parametric, after .fit()."
            )
        if not fit._fitted.multiplicative:
            raise MsmodelsError(
                f"{name!r} is an additive model, whose coefficients are differences of rates and "
                "not log ratios. See its params and conf_int()."
            )
    return {name: fit._fitted for name, fit in named.items()}


def _known(name: Any, names: Mapping[str, str]) -> str:
    if not isinstance(name, str) or name not in names:
        raise unknown("term", name, dict.fromkeys(names.values()))
    return names[name]


def _name(term: Term) -> str:
    """``sex`` and ``C(sex, Treatment("M"))`` share their rows. A panel fit's have a prefix."""
    transition = term.name.removesuffix(":".join(factor.name for factor in term.factors))
    return transition + ":".join(map(_factor_name, term.factors))


def _factor_name(factor: Factor) -> str:
    column = factor.expression.columns.get(factor.expression.code)
    return factor.name if column is None else column.name


def _is_curve(term: Term) -> bool:
    return any(factor.levels is None and factor.width > 1 for factor in term.factors) or any(
        factor.expression.spline is not None for factor in term.factors
    )


def _ratios(fit: Fitted, term: Term, ci: float) -> Iterator[tuple[str, float, float, float, bool]]:
    names, coding = _contrasts(term, fit.design.names[term.slice])
    rows = np.zeros((len(names), len(fit.params)))
    rows[:, term.slice] = coding
    # As in summary(), the columns that determine an aliased one keep their errors.
    lost = rows[:, fit.aliased | fit.infinite_directions.any(axis=1)].any(axis=1)
    reference, log_ratio = ~rows.any(axis=1), np.where(lost, np.nan, rows @ fit.params)
    se = np.sqrt(np.einsum("ij,ij->i", rows @ fit.cov, rows).clip(0))
    reach = np.where(reference, np.nan, normal_quantile(ci) * se)
    with np.errstate(over="ignore"):
        values = np.exp([log_ratio, log_ratio - reach, log_ratio + reach])
    yield from zip(names, *values, np.asarray(reference), strict=True)


def _contrasts(term: Term, columns: Sequence[str]) -> tuple[list[str], Floats]:
    """The rows of a term, and the combination of its coefficients in each."""
    codings = [coding for product in term.products for _, coding in product]
    if len(term.factors) == 1 and (levels := term.factors[0].levels) is not None:
        coding = np.hstack([np.asarray(one) for one in codings])
        reference = int(np.argmin(coding.any(axis=1)))  # the first, unless one is coded as zeros
        return [_text(one) for one in levels], coding - coding[reference]
    coding = np.eye(len(columns))
    if len(term.products) == 1 and all(x is not None and len(x) == x.shape[1] for x in codings):
        coding = coding - coding[0]  # with no intercept, each cell's coefficient is a log rate
    # Of patsy's sex[T.M]:x, only the level says anything that the term's name does not.
    names = list(columns)
    for factor in term.factors:
        names = [
            re.sub(rf"(^|:){re.escape(factor.name)}(?=\[|:|$)", r"\1", x, count=1) for x in names
        ]
    names = [", ".join(_LEVEL.findall(name)) for name in names]
    return names if len(set(names)) == len(names) else list(columns), coding


def _text(label: Hashable) -> str:
    return f"{label:.10g}" if isinstance(label, float) else str(label)


def _footer(fitted: Mapping[Hashable, Fitted]) -> pd.DataFrame:
    rows = {
        "Ratio": [x.effect_label if x.has_rate else "Hazard ratio" for x in fitted.values()],
        "Events": [f"{x.statistics.events:,.0f}" for x in fitted.values()],
        "Person-time": [f"{x.statistics.exposure:,.1f}" for x in fitted.values()],
    }
    return pd.DataFrame(rows, labels(fitted)).T
