"""From a formula to named terms. patsy parses it and chooses codings that are not redundant."""

import ast
import itertools
from collections.abc import Collection, Hashable, Iterable, Mapping
from numbers import Integral

import numpy as np
import patsy

from msmodels._messages import some, warn
from msmodels.errors import MsmodelsError
from msmodels.formula._compile import Compiler
from msmodels.formula._factor import Factor, check_row_wise, learn_factor, python_levels
from msmodels.formula._formula import Formula, read_formula
from msmodels.formula._syntax import called, parse, reads, required
from msmodels.formula._term import Product, Term
from msmodels.formula._training import Training
from msmodels.inputs._columns import Data, FittedColumn
from msmodels.numerics._arrays import Floats

#: Calls whose options are left out of a term's name.
_SHORTENED = {"Ns", "Ps", "C", "bs", "cr", "cc", "band", "cut"}
#: Terms, and the names of their columns.
NamedTerms = tuple[tuple[Term, ...], list[str]]


def formula_columns(formula: str, available: Iterable[str]) -> list[str]:
    """The columns that a formula reads."""
    names = set(available)
    codes = itertools.chain(*read_formula(formula).terms)
    return list(dict.fromkeys(name for code in codes for name in reads(parse(code), names)))


def required_columns(formula: str, available: Iterable[str]) -> list[str]:
    """Those of its columns that may not be missing: not x in ``np.nan_to_num(x)``."""
    names = formula_columns(formula, available)
    codes = itertools.chain(*read_formula(formula).terms)
    needed = set().union(*(required(parse(code), names) for code in codes))
    return [name for name in names if name in needed]


def build_terms(
    formula: str,
    env: Mapping[str, object],
    training: Training,
    intercept: bool,
    baseline: Collection[str] = (),
) -> NamedTerms:
    terms = list(read_formula(formula).terms)
    if not intercept and () not in terms:
        terms.insert(0, ())
    codes = list(dict.fromkeys(itertools.chain(*terms)))
    available = [name for name in training.others or training.data if isinstance(name, str)]
    learnt: dict[str, FittedColumn] = {}
    factors, stand_ins, sample = {}, {}, {}
    for code, name in zip(codes, _short_names(codes), strict=True):
        compiler = Compiler(code, available, env, training, learnt)
        factor, contrast = learn_factor(name, compiler.compile(code), compiler.coding, training)
        stand_ins[code], row = _stand_in(code, factor, contrast)
        sample[stand_ins[code].name()] = row
        factors[stand_ins[code]] = factor
    by_code = {code: factors[stand_ins[code]] for code in codes}
    _warn_of_arithmetic(read_formula(formula), by_code, training)
    for beside, text in read_formula(formula).compared:
        if beside in by_code and _is_measurement(by_code[beside], training):
            _warn_of_comparison(text, Compiler(text, available, env, training, learnt), training)
    wanted = [patsy.Term([stand_ins[code] for code in term]) for term in terms]
    of_baseline = {
        stand_in
        for stand_in, factor in factors.items()
        if set() < {column.name for column in factor.expression.columns.values()} <= {*baseline}
    }
    absorbed = [patsy.Term([f for f in term.factors if f in of_baseline]) for term in wanted]
    coded = list(dict.fromkeys([*wanted, *(term for term in absorbed if term.factors)]))
    try:
        (info,) = patsy.design_matrix_builders([coded], lambda: [sample], patsy.EvalEnvironment([]))
    except (patsy.PatsyError, ValueError, IndexError) as error:
        levels = "; ".join(f"{f.name} has {some(f.levels)}" for f in factors.values() if f.levels)
        raise MsmodelsError(
            f"The formula {formula!r} could not be coded: {error}. In these records {levels}."
        ) from error
    return _assemble(info, [term for term in wanted if intercept or term.factors], factors)


def _warn_of_arithmetic(
    formula: Formula, factors: Mapping[str, Factor], training: Training
) -> None:
    """Outside ``I()``, the signs of arithmetic combine terms."""
    for text in formula.idle:
        warn(
            f"In a formula, {text} is no arithmetic, and adds or removes no term. "
            f"Write I({text}) for a computed value."
        )
    for outer, inner in formula.nested:
        pair = [factors[code] for code in (outer, inner) if code in factors]
        if len(pair) == 2 and pair[1].width == 1 and _is_measurement(pair[0], training):
            warn(
                f"In a formula, {outer} / {inner} means {outer} + {outer}:{inner}. Write that "
                f"if you mean it, or I({outer} / {inner}) for the ratio."
            )


def _is_measurement(factor: Factor, training: Training) -> bool:
    if factor.width != 1:
        return False
    values = factor.expression.evaluate(training.sample(factor.expression))[0]
    return not np.isin(values, (0, 1)).all()


def _warn_of_comparison(text: str, compiler: Compiler, training: Training) -> None:
    """``a + b > c`` can be meant as one condition only if that would divide the records."""
    try:
        whole = compiler.compile(text)
        values = np.asarray(whole.evaluate(training.sample(whole))[0])
    except MsmodelsError:  # As when the comparison is of text.
        return
    if (values == 0).any() and (values == 1).any():
        warn(
            f"In a formula, {text} is a column and a separate comparison. Put the comparison in "
            f"parentheses if you mean that, or write I({text}) for one condition."
        )


def adopt_terms(info: patsy.DesignInfo, columns: Collection[str] | Data) -> NamedTerms:
    """The terms of a design that patsy built. Given the fit's data, they are checked on it."""
    training = Training(columns) if hasattr(columns, "keys") else None  # type: ignore[arg-type]
    available = [name for name in columns if isinstance(name, str)]
    factors = {}
    for source, about in info.factor_infos.items():
        env, code = {}, f"Q({source.name()!r})"
        if isinstance(source, patsy.EvalFactor):
            code, state = about.state["eval_code"], about.state
            names = {n.id for n in ast.walk(parse(code)) if isinstance(n, ast.Name)}
            scope = state["eval_env"].namespace
            env = {name: scope[name] for name in names if name in scope} | state["transforms"]
        expression = Compiler(source.name(), available, env, None, {}).compile(code)
        if training is not None:
            check_row_wise(expression, training.sample(expression))
        levels = None if about.categories is None else python_levels(about.categories)
        factors[source] = Factor(source.name(), expression, about.num_columns or 0, levels)
    return _assemble(info, info.terms, factors)[0], list(info.column_names)


def _stand_in(
    code: str, factor: Factor, contrast: object
) -> tuple[patsy.LookupFactor, Floats | list[str | float]]:
    """A factor of the same shape with one row of data, for patsy to choose the coding."""
    key = f"({code})"  # A column may be called Intercept.
    if factor.levels is None:
        return patsy.LookupFactor(key), np.zeros((1, factor.width))
    levels: list[str | float] = [
        v if isinstance(v, str | int | float) else str(v) for v in factor.levels
    ]
    # patsy takes a whole number that is not a level for a position.
    named = getattr(contrast, "reference", getattr(contrast, "omit", None))
    numbered = all(str(level).replace(".", "").lstrip("-").isdigit() for level in levels)
    if numbered and isinstance(named, Integral) and int(named) >= 0 and named not in levels:
        raise MsmodelsError(
            f"The term {code} names the level {named}, but in these records its levels are "
            f"{some(levels, 12)}. Choose one of those."
        )
    lookup = patsy.LookupFactor(key, True, _Contrast(contrast), tuple(levels))
    return lookup, levels[:1]


class _Contrast:
    """Hands over a contrast, which patsy would otherwise need to hash."""

    def __init__(self, contrast: object) -> None:
        self.contrast = patsy.Treatment if contrast is None else contrast

    def __call__(self) -> object:
        return self.contrast() if callable(self.contrast) else self.contrast


def _assemble(
    info: patsy.DesignInfo, wanted: list[patsy.Term], factors: Mapping[Hashable, Factor]
) -> NamedTerms:
    terms: list[Term] = []
    names: list[str] = []
    for term in wanted:
        start = len(names)
        products: list[Product] = []
        for subterm in info.term_codings[term]:
            coded = [(factors[f], subterm.contrast_matrices.get(f)) for f in subterm.factors]
            products.append(tuple((f, c and np.array(c.matrix, dtype=float)) for f, c in coded))
            labels = [_labels(factor, contrast) for factor, contrast in reversed(coded)]
            names += [":".join(row[::-1]) or "Intercept" for row in itertools.product(*labels)]
        name = ":".join(factors[f].name for f in term.factors) or "Intercept"
        terms.append(Term(name, slice(start, len(names)), tuple(products)))
    return tuple(terms), names


def _labels(factor: Factor, contrast: patsy.ContrastMatrix | None) -> list[str]:
    if contrast is not None:
        return [factor.name + suffix for suffix in contrast.column_suffixes]
    if factor.width == 1 and factor.expression.spline is None:
        return [factor.name]
    return [f"{factor.name}[{i + 1}]" for i in range(factor.width)]


def _short_names(codes: list[str]) -> list[str]:
    """Names without the options of splines and codings, unless that makes two of them equal."""
    short = [_short_name(code) for code in codes]
    return [s if short.count(s) == 1 else code for s, code in zip(short, codes, strict=True)]


def _short_name(code: str) -> str:
    if code == "Intercept":
        return "Q('Intercept')"
    tree = parse(code)
    calls = [n for n in ast.walk(tree) if isinstance(n, ast.Call) and called(n) in _SHORTENED]
    for call in calls:
        name = called(call) or ""
        call.func = ast.Name(name) if name != "cut" else call.func
        call.args, call.keywords = call.args[:1], []
    return ast.unparse(tree) if calls else code
