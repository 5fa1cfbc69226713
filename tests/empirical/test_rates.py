import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import chi2

import msmodels as ms
from msmodels.empirical import _bands, _rates
from tests.empirical.cases import careers, random_lexis, spells, twenty_two

ROWS = [(0, 7, "H>D"), (1, 5, "H>D"), (5, 6, "H>H")]


def test_columns_and_exact_limits():
    table = ms.rates(spells(ROWS), per=100, ci=0.9)
    assert " ".join(table) == "from_state to_state events exposure estimate lower upper"
    limits = chi2.ppf([0.05, 0.95], [4, 6]) / 2
    assert_allclose(table.iloc[:, 2:], [[2, 12, 200 / 12, *(100 * limits / 12)]])


@pytest.mark.parametrize(("closed", "events"), [("right", [0, 1, 1]), ("left", [0, 0, 2])])
def test_an_event_on_a_break_and_time_beyond_the_breaks(closed, events):
    table = ms.rates(spells(ROWS), {"t": [5, 2, 5]}, closed=closed)
    assert list(table["t"]) == list(pd.IntervalIndex.from_breaks([-np.inf, 2, 5, np.inf], closed))
    assert table["events"].tolist() == events
    assert_allclose(table["exposure"], [3, 6, 3])
    assert table["lower"][0] == 0


def test_an_event_on_a_break_but_for_rounding():
    lex = spells([(0, 0.1 + 0.2, "H>D"), (0, 0.7 - 0.4, "H>D")])
    assert ms.rates(lex, {"t": 0.1})["events"].tolist() == [0, 0, 2]
    left = ms.rates(lex, {"t": 0.1}, closed="left")
    assert (left["events"].tolist(), left["t"][3].left) == ([0, 0, 0, 2], 0.3)


def test_empty_bands_and_states_that_nobody_leaves_are_listed():
    table = ms.rates(spells([(0, 1, "H>I"), (0, 2, "I>I")]), {"t": [0, 1, 2]})
    assert table["to_state"].isna().tolist() == [False, False, True, True]
    assert_allclose(table[["exposure", "estimate"]], [[1, 1], [0, np.nan], [1, 0], [1, 0]])


def test_lexis_triangles():
    lex = ms.Lexis(
        pd.DataFrame({"left": [2002.0]}),
        entry={"Per": 2000.25, "Age": 50},
        exit={"Per": "left"},
        entry_state="H",
        exit_state=["D"],
    )
    table = ms.rates(lex, {"Age": 1, "Per": 1, "Per - Age": 1})
    cells = table[["Age", "Per", "Per - Age"]].astype(object).map(lambda band: band.left)
    assert cells.to_numpy().tolist() == [[50, 2000, 1950], [50, 2001, 1950], [51, 2001, 1950]]
    assert_allclose(table[["events", "exposure"]], [[0, 0.75], [0, 0.25], [1, 0.75]])


def test_missing_groups_and_clocks_keep_their_time():
    lex = spells(ROWS, g=["a", None, "a"], ill=[3, None, None])
    table = ms.rates(lex.cut("ill", "I", new_timescale="s"), {"s": [0, 9]}, by="g")
    assert table.drop_duplicates(["from_state", "g", "s"])["exposure"].sum() == 12
    assert table.query("g.isna() and s.isna()", engine="python")["events"].sum() == 1


@pytest.mark.parametrize("bands", [None, {"t": 2}, {"t": [2, 4.5], "born": 4}])
@pytest.mark.parametrize("closed", ["right", "left"])
def test_splitting_stacking_chunks_and_partitions_change_nothing(bands, closed, monkeypatch):
    lex = random_lexis(0)
    expected = ms.rates(lex, bands, "g", closed=closed)
    assert expected["events"].sum() == lex.data["lex_event"].sum()
    assert_allclose(expected.query("to_state == 'D'")["exposure"].sum(), lex.data["lex_dur"].sum())
    monkeypatch.setattr(_bands, "_RECORDS_AT_A_TIME", 100)
    for other in (lex.split(t=0.7), lex.stack()):
        pd.testing.assert_frame_equal(ms.rates(other, bands, "g", closed=closed), expected)
    bandings = _bands.read_bands(bands, ["t"], closed)
    parts = map(lex.query, ["lex_id < 1", "lex_id >= 1 and g == 'a'", "lex_id >= 1 and g == 'b'"])
    tallies = [_rates.tally(part, bandings, "g") for part in parts]
    pd.testing.assert_frame_equal(_rates.rate_table(tallies, bandings, 1, 0.95), expected)


@pytest.mark.parametrize(
    ("options", "text"),
    [
        ({"bands": [0, 5]}, "bands must map clocks"),
        ({"bands": {"t": 0}}, "must be a positive number"),
        ({"bands": {"t": [1, np.nan]}}, "none missing"),
        ({"bands": {"tt": 1}}, "tt"),
        ({"bands": {"t + 1": 1}}, "changes along records"),
        ({"bands": {"g": 1}}, "not a number"),
        ({"bands": {"t": 1}, "by": "t"}, "the result uses that name"),
        ({"closed": "both"}, "Unknown value of closed"),
        ({"per": 0}, "per must be a positive number"),
    ],
)
def test_bad_input(options, text):
    with pytest.raises(ms.MsmodelsError, match=text):
        ms.rates(spells(ROWS, g="a"), **options)


def test_twenty_two_subjects(shared):
    table = ms.rates(twenty_two(shared), {"t": 30})
    assert_allclose(table[["events", "exposure"]].T, [[4, 4, 1, 3], [535, 299, 175, 56]])


@pytest.mark.parametrize(("closed", "age"), [("right", "earlier"), ("left", "new")])
def test_careers_agree_with_r(shared, histories_reference, closed, age):
    glhs, key = histories_reference["glhs"], f"events_birthday_in_{age}_age"
    table = ms.rates(careers(shared), {"t": range(14, 55)}, closed=closed)
    for state, own in table[table["t"].cat.codes > 0].groupby("from_state", observed=True):
        assert own["events"].tolist() == glhs["by_age"][state][key]
        assert_allclose(own["exposure"], glhs["by_age"][state]["years"], rtol=1e-9)
    whole = table.groupby("from_state", observed=True)[["events", "exposure"]].sum()
    assert_allclose(whole.T, pd.DataFrame([glhs["events"], glhs["years"]]), rtol=1e-9)
    with pytest.warns(ms.MsmodelsWarning, match="no exposure.* J -> N at t 53"):
        years = ms.life_table(table, "t", start="J").expectancy().loc[14, "estimate"]
    assert_allclose(years, list(glhs["years_14_to_54_from_job"][key].values()), rtol=1e-9)


def survey(n=120):
    """Persons who may fall ill several times before they die, with sampling weights."""
    model = ms.MultiStateModel({"Well": {"Ill": 0.4, "Dead": 0.1}, "Ill": {"Well": 1}}, ["t"])
    weights = np.random.default_rng(1).integers(1, 5, n)
    return model.simulate({"lex_state": "Well", "t": 0, "w": weights}, 6, rng=1)


def test_weighted_rates_have_the_jackknife_error_over_persons(monkeypatch, tmp_path):
    lex = survey()
    found = ms.rates(lex, {"t": 3}, per=100, weights="w")
    data = lex.split(t=3).data
    for row in found.itertuples():
        cell = data[(data.lex_state == row.from_state) & (data.t // 3 == row.t.left // 3)]
        d = (cell.w * (cell.lex_event & (cell.lex_next == row.to_state))).groupby(cell.lex_id).sum()
        y = (cell.w * cell.lex_dur).groupby(cell.lex_id).sum()
        rate = d.sum() / y.sum()
        se = np.linalg.norm(d - rate * y) / y.sum()
        expected = d.sum(), y.sum(), 100 * rate, 100 * se, 100 * rate * np.exp(1.959964 * se / rate)
        assert (row.events, row.exposure, row.estimate, row.se, row.upper) == pytest.approx(
            expected
        )
    monkeypatch.setattr("msmodels.empirical._rates._WEIGHTED_AT_ONCE", 50)
    lex.to_parquet(tmp_path / "lives")
    for same in (lex.split(t=0.4), lex.stack(), ms.Lexis.from_parquet(tmp_path / "lives")):
        pd.testing.assert_frame_equal(ms.rates(same, {"t": 3}, per=100, weights="w"), found)


def test_the_scale_of_the_weights_changes_no_rate_or_limit():
    table = {"years": [1, 3, 4, 8], "end": ["Dead", "Well", "Well", "Dead"]}
    lex = ms.Lexis(table, {"t": 0}, {"t": "years"}, entry_state="Well", exit_state="end")
    plain, one, many = (ms.rates(lex, {"t": [0, 2, 4, 8, 9]}, weights=w) for w in (None, 1, 250))
    np.testing.assert_allclose(many.loc[:, "estimate":], one.loc[:, "estimate":])
    np.testing.assert_allclose(one.estimate, plain.estimate)
    assert one.upper[1] == pytest.approx(-np.log(0.025) / 5)  # no events in 5 years
    assert one.se.isna().tolist() == [False, False, True, True]  # one person, and nobody
    with pytest.raises(ms.MsmodelsError, match="not negative"):
        ms.rates(lex, weights=[1, -1, 1, 1])
