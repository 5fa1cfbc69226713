import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import msmodels as ms
from tests.regression.records import SYNTHETIC, illness, lexis


@pytest.fixture(scope="module")
def lex():
    return illness()


def poisson(formula, lex, *states, **options):
    return ms.poisson(formula, lex, *states, **options).fit()


def cox(formula, lex, *states, timescale="t", **options):
    return ms.cox(formula, lex, timescale, *states, **options).fit()


def test_constant_rates_by_hand():
    lex = lexis({"exit": [2, 3, 1, 3], "d": [1, 0, 1, 1], "g": list("aabb")})
    small, large = poisson("1", lex), poisson("g", lex)
    llf, df = np.array([3 * np.log(3 / 9), np.log(1 / 5) + 2 * np.log(2 / 4)]) - 3, np.array([1, 2])
    table = ms.compare({"one": small, "two": large})
    expected = [llf, df, 2 * df - 2 * llf, np.log(3) * df - 2 * llf]
    assert_allclose(table[["llf", "df", "aic", "bic"]].T, expected)
    statistic = 2 * (llf[1] - llf[0])
    assert_allclose(ms.lr_test(small, large), [statistic, 1, stats.chi2.sf(statistic, 1)])


def test_a_list_is_one_model(lex):
    apart = [poisson("g", lex, "I", "D"), poisson("g", lex, "H", "D")]
    table = ms.compare({"apart": apart, "joint": poisson("g * lex_state", lex)})
    assert_allclose(table.loc["apart"], table.loc["joint"], atol=1e-8)
    assert ms.lr_test(poisson("g + lex_state", lex), apart)["df"] == 1
    shared = poisson("g + lex_target", lex.stack(), "H")
    assert ms.lr_test(shared, [apart[1], poisson("g", lex, "H", "I")])["df"] == 1
    stratified = cox("g", lex, strata="lex_state")
    assert ms.lr_test(stratified, [cox("g", lex, state) for state in "HI"])["df"] == 1


@pytest.mark.parametrize(
    ("fit", "small", "large", "df"),
    [
        (poisson, "age", "Ns(age, knots=[55, 65, 75])", 1),
        (poisson, "I(age - t) + g", "g + t + age", 1),
        (poisson, "Ns(age, knots=[55, 65, 80])", "Ns(age, knots=[55, 65, 72, 80])", 1),
        (cox, "1", "g + x", 2),
        (cox, "age0", "Ns(age - t, n_knots=4)", 2),
        (cox, "I(g == 'a')", "g * x", 2),
    ],
)
def test_nesting_is_judged_by_span_and_not_by_name(lex, fit, small, large, df):
    finer = fit(large, lex.split(t=3), **({"exact": True} if fit is poisson else {}))
    assert ms.lr_test(fit(small, lex), finer)["df"] == df


@pytest.mark.parametrize(
    ("small", "large", "message"),
    [
        ("Ns(age, n_knots=3)", "Ns(age, n_knots=4)", r"not nested.*Ns\(age.*different knots"),
        ("Ns(age, knots=[55, 65, 80])", "Ns(age, knots=[55, 65.1, 80]) + g", "not nested"),
        ("age0", "age + g", "gives 'age0'"),
        ("g + x", "g", "Swap them"),
        ("age + t", "age0 + t", "no more parameters"),
    ],
)
def test_models_that_do_not_nest(lex, small, large, message):
    with pytest.raises(ms.MsmodelsError, match=message):
        ms.lr_test(poisson(small, lex), poisson(large, lex))


def test_a_column_with_other_values_an_offset_or_a_link_prevents_nesting(lex):
    large = poisson("x + g", lex)
    with pytest.raises(ms.MsmodelsError, match="gives 'x'"):
        ms.lr_test(poisson("x", lex.assign(x=lex.data.x**2)), large)
    with pytest.raises(ms.MsmodelsError, match="gives 'offset'"):
        ms.lr_test(poisson("x", lex, offset="0.01 * age0"), large)
    assert ms.lr_test(poisson("g", lex, offset="0.5 * x"), large)["df"] == 1
    assert ms.lr_test(poisson("g", lex, offset="age / 20"), poisson("g + age", lex))["df"] == 1
    assert ms.lr_test(poisson("g", lex, offset=lex.data.x.to_numpy()), large)["df"] == 1
    with pytest.raises(ms.MsmodelsError, match="identity link"):
        ms.lr_test(poisson("g", lex, link="identity"), large)


@pytest.mark.parametrize(
    ("models", "message"),
    [
        (lambda x: [poisson("g", x), poisson("g", x.split(t=1))], "continuous.*split.*exact=True"),
        (lambda x: [poisson("g", x), cox("g", x)], "Cox partial likelihood"),
        (lambda x: [poisson("g", x), poisson("g", x.query("x > -2"))], "different records"),
        (lambda x: [poisson("g", x), poisson("g", x, weights=2)], "records or weights"),
        (lambda x: [poisson("g", x.split(t=k)) for k in (1, 2)], "split in different ways"),
        (lambda x: [poisson("g", x, "H", to) for to in "ID"], "different transitions"),
        (lambda x: [cox("g", x), cox("g", x, timescale="age")], "risk sets differ"),
        (lambda x: [cox("x", x), cox("x", x, strata="g")], "risk sets differ"),
        (lambda x: [cox("g", x), [cox("g", x, s) for s in "HI"]], "strata='lex_state'"),
        (lambda x: [cox("g", lexis(SYNTHETIC), ties=t) for t in ("efron", "breslow")], "ties"),
        (lambda x: [[cox("g", x), cox("g", x, "H")]], "more than one fit of H -> D"),
        (lambda x: [ms.cox("g", x, "t")], r"Call \.fit\(\)"),
        (lambda x: [[]], "empty list"),
        (lambda x: [], "takes a dict"),
    ],
)
def test_likelihoods_that_are_not_comparable(lex, models, message):
    with pytest.raises(ms.MsmodelsError, match=message):
        ms.compare(dict(enumerate(models(lex))))


def test_weighted_fits_have_no_likelihood_ratio_test():
    small, large = (cox(rhs, lexis(SYNTHETIC), weights="w") for rhs in ("x", "x + g"))
    with pytest.raises(ms.MsmodelsError, match="wald_test"):
        ms.lr_test(small, large)
    with pytest.warns(ms.MsmodelsWarning, match="sampling weights"):
        ms.compare({"small": small, "large": large})


def test_a_penalised_fit_counts_its_effective_parameters(lex):
    lex = lex.assign(z=np.sqrt(lex.data.age0 - 50) ** 5)
    line, smooth = poisson("z", lex), poisson("Ps(z)", lex)
    assert 2 < ms.compare({"line": line, "smooth": smooth}).loc["smooth", "df"] < 6
    with pytest.warns(ms.MsmodelsWarning, match="effective degrees of freedom"):
        assert ms.lr_test(line, smooth)["df"] == pytest.approx(smooth.df_model - 1)


def test_names_stay_text_in_exports(lex):
    pytest.importorskip("jinja2")
    table = ms.compare({"a_b & <c> 5%": cox("g", lex)}).round(1)
    assert r"a\_b \& \textless{}c\textgreater{} 5\%" in table.to_latex()
    assert r"delta\_aic" in table.to_latex(columns=["delta_aic"])
    assert "a_b &amp; &lt;c&gt; 5%" in table.to_html()


def test_proportional_against_separate_mortality(diabetes_split, diabetes_reference):
    k, expected = diabetes_reference["knots"], diabetes_reference["poisson"]
    rhs = f"Ns(Age, knots={k['age_dead']}) + Ns(DMdur, knots={k['dur_dead']}) + I(Per - 2000) + sex"
    apart = [
        poisson(rhs, diabetes_split, "DM", "Dead"),
        poisson(f"{rhs} + Ns(tIns, knots={k['tins_dead']})", diabetes_split, "Ins"),
    ]
    test = ms.lr_test(poisson(f"{rhs} + lex_state", diabetes_split), apart)
    for ours, theirs in [("statistic", "deviance"), ("df", "df_resid")]:
        joint, *separate = (expected[name][theirs] for name in ("all_dead", "dm_dead", "ins_dead"))
        assert test[ours] == pytest.approx(joint - sum(separate), abs=1e-6)
