import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import msmodels as ms
from msmodels.empirical.life_tables import _cohort
from tests.empirical.cases import random_lexis

COUNTS = pd.DataFrame({"age": [0, 1, 5], "events": [20, 8, 50], "exposure": [400, 900, 500]})


def disability(ages):
    one = {"from_state": list("HHII"), "to_state": list("IDHD"), "rate": [0.12, 0.03, 0.06, 0.06]}
    return pd.DataFrame(one).merge(pd.DataFrame({"age": ages}), how="cross")


@pytest.mark.parametrize("ages", [range(10), [0, 1, 4.5], [0, 1, 10, 20]])
def test_healthy_disabled_dead_in_any_age_groups(ages):
    table = ms.life_table(disability(ages), "age", radix=1, end=10)
    assert_allclose(table.survivors.loc[10, "estimate"], [0.31770757, 0.35104023, 0.3312522], 1e-7)
    assert_allclose(
        table.probabilities.loc[0].iloc[:3, 0], [0.86383963, 0.1049757, 0.03118467], 1e-6
    )
    years = [5.63080353, 2.70546829]
    assert_allclose(table.expectancy().loc[0, "estimate"], years)
    assert_allclose(table.person_years["estimate"].unstack().sum(), years)
    assert list(table.survivors) == ["estimate"]


def test_linear_method():
    table = ms.life_table(disability(range(10)), "age", "linear", end=10)
    survivors = table.survivors["estimate"].unstack()[list("HID")].to_numpy()
    assert_allclose(survivors[10], [31710.172, 35168.820, 33121.008], atol=1e-3)
    years = table.person_years["estimate"].unstack()
    assert_allclose(years, (survivors[1:, :2] + survivors[:-1, :2]) / 2)


@pytest.mark.parametrize("method", ["exponential", "linear"])
def test_open_ended_expectancies(method):
    table = ms.life_table(disability([0, 3]), "age", method, start={"H": 3, "I": 1})
    status = np.array([[100, 100], [50, 125]]) / 9
    assert_allclose(table.expectancy(status_based=True)["estimate"], np.tile(status.ravel(), 2))
    assert_allclose(
        table.expectancy(status_based=True, total=True).loc[3, "estimate"], status.sum(1)
    )
    assert_allclose(table.expectancy().loc[0, "estimate"], [0.75, 0.25] @ status)
    alive = table.survivors.loc[3, "estimate"][["H", "I"]].to_numpy()
    assert_allclose(table.expectancy().loc[3, "estimate"], alive @ status / alive.sum())
    assert_allclose(table.probabilities.loc[3, "estimate"], [0, 0, 1, 0, 0, 1])


@pytest.mark.parametrize("cells", [1, 2**20])
def test_errors_match_the_derivatives_in_closed_form(cells, monkeypatch):
    monkeypatch.setattr(_cohort, "_CELLS_AT_A_TIME", cells)
    table, width = ms.life_table(COUNTS, "age", radix=1), np.array([1, 4])
    m, se = COUNTS["events"] / COUNTS["exposure"], COUNTS["events"] ** 0.5 / COUNTS["exposure"]
    p = np.exp(-width * m[:2])
    assert_allclose(
        table.survivors.loc[(5, "Alive"), "se"], p.prod() * np.linalg.norm(width * se[:2])
    )
    slopes = [(4 * p[1] - (1 - p[1]) / m[1]) / m[1] - 4 * p[1] / m[2], -p[1] / m[2] ** 2]
    expectancy, error = (1 - p[1]) / m[1] + p[1] / m[2], np.linalg.norm(slopes * se[1:])
    assert_allclose(
        table.expectancy(total=True).loc[1, ["estimate", "se", "lower"]],
        [expectancy, error, expectancy - 1.959963984540054 * error],
    )


def test_groups_from_rates_and_pooling():
    lex, bands = random_lexis(0, 100), {"t": [0, 3, 6]}
    rates = ms.rates(lex, bands, "g", per=1000)
    alone = ms.life_table(ms.rates(lex.query("g == 'b'"), bands), "t")
    grouped = ms.life_table(rates.sample(frac=1, random_state=0), "t")
    assert_allclose(grouped.expectancy().loc["b"], alone.expectancy())
    pooled = ms.life_table(ms.rates(lex, bands), "t")
    assert_allclose(ms.life_table(rates, "t", by=[]).survivors, pooled.survivors)
    assert repr(grouped).startswith("Life table (exponential method)")


def test_a_hole_warns():
    with pytest.warns(ms.MsmodelsWarning, match="taken as 0; the first is Alive -> Dead at age 1"):
        table = ms.life_table(COUNTS.assign(events=[20, 0, 50], exposure=[400, 0, 500]), "age")
    assert_allclose(table.expectancy().loc[1, "estimate"], 4 + 10)


@pytest.mark.parametrize(
    ("table", "options", "text"),
    [
        (COUNTS.assign(events=[1, 1, 0]), {}, "from 5, no rate leads from 'Alive'"),
        (COUNTS.assign(exposure=4), {"method": "linear"}, "negative probability .* from 0"),
        (COUNTS.assign(events=[1, -1, 1]), {}, "'events' must hold finite numbers .* rows 1"),
        (COUNTS.assign(estimate=0.1), {}, "is not events / exposure"),
        (COUNTS.assign(age=["a", "b", "c"]), {}, "must hold intervals or the lower ends"),
        (COUNTS.assign(age=[0, 1, None]), {}, "missing in 1 row"),
        (COUNTS.assign(age=pd.IntervalIndex.from_arrays([0, 1, 5], [2, 5, 9])), {}, "overlap"),
        (COUNTS.assign(age=pd.interval_range(0, 3)), {"end": 4}, "beyond the rates"),
        (COUNTS, {"end": 0}, "No age group"),
        (COUNTS[["age"]], {}, "needs the columns"),
        (COUNTS.rename(columns={"age": "Age"}), {}, "Did you mean 'Age'"),
        (disability([0, 0]), {}, "more than one rate"),
        (COUNTS, {"start": "H"}, "Unknown state 'H'"),
        (COUNTS, {"start": {"Alive": 0}}, "nor all 0"),
        (COUNTS, {"method": "cubic"}, "Unknown method"),
        (COUNTS, {"radix": 0}, "radix must be a positive"),
    ],
)
def test_bad_input(table, options, text):
    with pytest.raises(ms.MsmodelsError, match=text):
        ms.life_table(table, "age", **options)


@pytest.mark.parametrize(("per", "factor"), [(1, 1.2), (1000, 0.5), (365.25, 2)])
def test_scaled_rates_beside_their_counts_are_refused(per, factor):
    rates = ms.rates(random_lexis(0), {"t": [0]}, per=per)
    expected = ms.life_table(rates, "t").expectancy()
    shown = rates.assign(rate=100 * rates.estimate / per)
    assert_allclose(ms.life_table(shown, "t").expectancy(), expected)
    with pytest.raises(ms.MsmodelsError, match="'estimate' is not events / exposure"):
        ms.life_table(rates.assign(estimate=factor * rates.estimate), "t")
