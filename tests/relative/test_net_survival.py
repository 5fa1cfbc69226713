import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import msmodels as ms
from tests.relative.cohorts import cumulative, follow, patients, population

TIMES = [0.55, 2, 5, 7.25]
METHODS = ["pohar-perme", "ederer2"]


def by_definition(table, times, method, entry=0.0):
    """Every patient at every time."""
    entry, end = np.broadcast_to(entry, len(table))[:, None], table.years.to_numpy()[:, None]
    grid = np.unique(np.r_[entry.ravel(), end.ravel(), times])
    grid = grid[grid <= max(times)]
    H = np.array([cumulative(person, grid) for person in table.itertuples()])
    Y = (entry < grid[1:]) & (grid[1:] <= end)
    dN = Y & (grid[1:] == end) & (table.end == "Dead").to_numpy()[:, None]
    w = np.exp(H) if method == "pohar-perme" else np.ones_like(H)
    risk, expected = (Y * w[:, 1:]).sum(0), (Y * np.diff(H)).sum(0) / Y.sum(0)
    gain = np.log(risk / (Y * w[:, :-1]).sum(0)) if method == "pohar-perme" else expected
    net = np.cumprod(1 - (dN * w[:, 1:]).sum(0) / risk) * np.exp(np.cumsum(gain))
    columns = {
        "estimate": net,
        "se": net * np.sqrt(np.cumsum((dN * w[:, 1:] ** 2).sum(0) / risk**2)),
        "observed": np.cumprod(1 - dN.sum(0) / Y.sum(0)),
        "expected": np.exp(-np.cumsum(expected)),
        "at_risk": Y.sum(0),
    }
    return pd.DataFrame(columns, grid[1:]).loc[times]


@pytest.mark.parametrize("method", METHODS)
def test_the_estimate_is_that_of_the_definition(method):
    found = ms.net_survival(follow(patients()), population(), TIMES, method=method, ci=0.9)
    expected = by_definition(patients(), TIMES, method)
    assert_allclose(found[expected.columns], expected, rtol=1e-11)
    assert_allclose(found.upper, found.estimate * np.exp(1.6448536270 * found.se / found.estimate))
    assert_allclose(found.lower * found.upper, found.estimate**2)


@pytest.mark.parametrize("method", METHODS)
def test_a_period_analysis_weights_from_diagnosis(method):
    table = patients(150)
    lex = follow(table).window(Per=(2002, None))
    table = table[table.year + table.years > 2002]
    expected = by_definition(table, TIMES, method, np.maximum(2002 - table.year, 0))
    found = ms.net_survival(lex, population(), TIMES, "fot", method)
    assert_allclose(found[expected.columns], expected, rtol=1e-10)
    with pytest.warns(ms.MsmodelsWarning, match="period analysis, pass timescale='fot'"):
        ms.net_survival(lex, population(), TIMES)


def test_a_later_start_gives_the_ratio_of_the_curve():
    lex = follow(patients())
    whole = ms.net_survival(lex, population(), [2, 5]).estimate
    later = ms.net_survival(lex.window(fot=(2, None)), population(), [1, 2, 5], "fot").estimate
    assert_allclose(later, [np.nan, 1, whole[5] / whole[2]])


def test_splitting_states_shuffling_and_times_change_nothing():
    lex = follow(patients())
    whole = ms.net_survival(lex, population(), TIMES)
    staged = lex.split(Age=1).cut(1.05, "Relapse", timescale="fot")
    for other in (staged, staged.stack(), follow(patients().sample(frac=1, random_state=1))):
        assert_frame_equal(ms.net_survival(other, population(), TIMES), whole, rtol=1e-10)
    assert_frame_equal(ms.net_survival(lex, population(), 2), whole.loc[[2]], rtol=1e-10)


def test_it_may_exceed_one_and_is_missing_once_nobody_is_at_risk():
    table = patients(3).assign(years=[1, 2, 3], end=["Ill", "Ill", "Dead"])
    found = ms.net_survival(follow(table), pd.DataFrame({"Age": [0], "rate": 0.1}), [0, 2.5, 3, 4])
    assert_allclose(found.estimate, [1, np.exp(0.25), 0, np.nan])
    assert found.at_risk.tolist() == [3, 1, 1, 0]
    assert found.loc[4].drop("at_risk").isna().all()


def test_it_recovers_a_known_net_survival_where_ederer_does_not():
    rng = np.random.default_rng(3)
    old = np.arange(40_000) % 2
    death = rng.exponential(1 / np.where(old, 0.3 + 0.2, 0.05 + 0.01))
    table = patients(len(old)).assign(old=old, years=death, end="Dead")
    reference = pd.DataFrame({"old": [0, 1], "rate": [0.01, 0.2]})
    truth = (np.exp(-0.3 * 5) + np.exp(-0.05 * 5)) / 2
    perme, ederer = (ms.net_survival(follow(table), reference, 5, method=m) for m in METHODS)
    assert abs(perme.estimate[5] - truth) < 3 * perme.se[5] < 0.015
    assert ederer.estimate[5] > truth + 0.04


def test_a_standardised_curve_is_the_weighted_mean_of_the_levels():
    lex, times = follow(patients(200)), [1, 5]
    parts = ms.net_survival(lex, population(), times, by=["stage", "sex"])
    standard = ("stage", {"II": 30, "I": 10})
    found = ms.net_survival(lex, population(), times, by="sex", standard=standard)
    means = ["estimate", "observed", "expected"]
    assert_frame_equal(found[means], 0.25 * parts.loc["I", means] + 0.75 * parts.loc["II", means])
    assert_allclose(found.se, np.hypot(0.25 * parts.se["I"], 0.75 * parts.se["II"]))
    named = ms.net_survival(lex, population(), times, by=["stage", "sex"], standard=standard)
    assert_frame_equal(named, found)
    one = ms.net_survival(lex, population(), times, by="sex", standard=("stage", {"I": 1, "II": 0}))
    assert_frame_equal(one, parts.loc["I"])


def test_only_the_named_states_are_deaths():
    table = patients()
    moved = table.assign(end=table.end.replace("Ill", "Emigrated"))
    found = ms.net_survival(follow(moved), population(), TIMES, to_state="Dead")
    assert_frame_equal(found, ms.net_survival(follow(table), population(), TIMES))


def test_an_empty_risk_set_ends_the_curve_with_a_warning():
    table = pd.DataFrame({"a": [0, 0, 3], "b": [1, 2, 5], "end": ["Dead", "Ill", "Dead"]})
    lex = ms.Lexis(table, {"t": "a"}, {"t": "b"}, entry_state="Ill", exit_state="end")
    with pytest.warns(ms.MsmodelsWarning, match="nobody is at risk from 2 to 3"):
        found = ms.net_survival(lex, pd.DataFrame({"t": [0], "rate": 0.0}), [2, 4], "t")
    assert_allclose(found.estimate, [0.5, np.nan])


def test_a_table_may_end_with_an_open_band_at_85():
    short = population().query("Age <= 85")
    same = pd.concat([short, short.query("Age == 85").assign(Age=100)])
    assert_frame_equal(*(ms.net_survival(follow(patients()), x, 5) for x in (short, same)))


def test_the_table_need_only_reach_the_last_time():
    lex = follow(patients().assign(years=lambda t: 3 * t.years))
    found = ms.net_survival(lex, population().query("Per < 2008"), 2)
    assert_frame_equal(found, ms.net_survival(lex, population(), 2))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "pohar perme"}, "Did you mean 'pohar-perme'"),
        ({"standard": "stage"}, "a column and the weight of each"),
        ({"standard": ("stage", {"I": 1})}, "no weight for stage = 'II'. Its levels are 'I'"),
        ({"standard": ("stage", {"I": 1, "II": 1, "III": 1})}, "no follow-up at stage = III"),
        ({"standard": ("stage", {"I": 1, "II": -1})}, "weights must be finite and 0 or more"),
        ({"reference": population().assign(rate=lambda t: 1e5 * t.rate)}, "per=1000"),
        ({"reference": population().query("Per > 1997")}, "from 1998 to 2028, and the records run"),
        ({"reference": population().query("Per < 2000")}, "ends long before.* 1990 to 1998, and"),
        ({"reference": population().query("Age <= 60")}, "ends long before.* 40 to 60, and"),
        ({"reference": population().assign(Age=lambda t: t.Age / 12)}, "not on the records' scale"),
        (
            {"reference": population().assign(sex=lambda t: 1 + (t.sex == "F"))},
            "The records have 'F', 'M'; the table has 2, 1",
        ),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises(ms.MsmodelsError, match=message):
        ms.net_survival(follow(patients()), **{"reference": population(), "times": 5, **options})


def test_late_entry_needs_the_rates_from_diagnosis():
    lex, recent = follow(patients(150)).window(Per=(2002, None)), population().query("Per > 2000")
    with pytest.raises(ms.MsmodelsError, match=r"also before a late entry.*begins at Per = 2002"):
        ms.net_survival(lex, recent, 5, "fot")
    found, expected = (ms.net_survival(lex, x, 5, "fot", "ederer2") for x in (recent, population()))
    assert_frame_equal(found, expected)


@pytest.mark.parametrize("method", METHODS)
def test_the_cancer_cohort_agrees_with_r(sire, popmort, registers_reference, method):
    known, key = (
        registers_reference["sire"]["net_survival_at_1_5_10_years"],
        method.replace("-", "_"),
    )
    standard = ("agegroup", {int(k): v for k, v in known["agegroup_weights"].items()})
    for options, blocks in [
        ({}, [known["all"]]),
        ({"by": "old"}, known["by_old"].values()),
        ({"standard": standard}, [known["standardised"]]),
        ({"standard": standard, "by": "recent"}, known["standardised_by_recent"].values()),
    ]:
        found = ms.net_survival(sire, popmort, [1, 5, 10], method=method, **options)
        for name in ("estimate", "se"):
            assert_allclose(found[name], np.ravel([x[key][name] for x in blocks]), rtol=1e-8)
    found = ms.net_survival(sire, popmort, [1, 5, 10], method=method)
    assert_allclose(found.observed, known["all"]["observed_kaplan_meier"], rtol=1e-8)
    assert_allclose(found.expected, known["all"]["expected_ederer2"], rtol=1e-8)
