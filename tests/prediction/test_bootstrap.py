from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import msmodels as ms
from msmodels.numerics.inference._percentiles import spread

YEARS = np.arange(1.0, 41)


@pytest.fixture(scope="module")
def lex():
    people = pd.DataFrame({"years": YEARS, "end": ["D", "A"] * 20})
    return ms.Lexis(people, {"t": 0}, {"t": "years"}, entry_state="A", exit_state="end").split(t=5)


def test_persons_are_resampled_and_not_records(lex):
    result = ms.bootstrap(lex, lambda x: x.data.lex_dur.sum() / 40, draws=400, rng=1).iloc[0]
    se = YEARS.std() / np.sqrt(40)
    assert result.estimate == 20.5 and result.se == pytest.approx(se, rel=0.12)
    assert_allclose([result.lower, result.upper], 20.5 + np.array([-1.96, 1.96]) * se, atol=se / 2)


def test_a_frame_on_any_executor(lex):
    def table(x):
        return x.data.groupby("lex_event")[["lex_dur", "t"]].mean()

    result = ms.bootstrap(lex, table, draws=10, rng=1)
    assert result.estimate[True, "t"] == table(lex).loc[True, "t"]
    with ThreadPoolExecutor(2) as executor:
        assert_frame_equal(ms.bootstrap(lex, table, 10, rng=1, executor=executor), result)


def test_values_are_matched_by_label_and_missing_ones_are_counted(lex):
    def longest(x):
        return x.data.years.drop_duplicates().nlargest(3).pipe(lambda y: y.set_axis(y))

    with pytest.warns(ms.MsmodelsWarning, match=r"of 20 resamples have no value for 40\.0, 39\.0"):
        result = ms.bootstrap(lex, longest, draws=20, rng=1)
    assert result.lower.tolist() == result.upper.tolist() == [40, 39, 38]


def test_the_warnings_of_resamples_are_given_once(lex):
    with pytest.warns(ms.MsmodelsWarning) as caught:
        result = ms.bootstrap(lex, lambda x: ms.occupancy(x, 30).time_in_state(), draws=5, rng=1)
    assert len(caught) == 2 and str(caught[1].message).startswith("5 of 5 resamples gave warnings")
    assert result.index.tolist() == ["A", "D"]


def test_refused_resamples_are_counted(lex):
    def needs(count):
        def statistic(x):
            if x.data.years[x.data.years > 40 - count].nunique() < count:
                raise ms.MsmodelsError("Too few.")
            return 1

        return statistic

    with pytest.warns(ms.MsmodelsWarning, match="of 40 resamples could not be analysed.*Too few"):
        ms.bootstrap(lex, needs(1), draws=40, rng=1)
    with pytest.raises(ms.MsmodelsError, match="10 of 10 resamples could not"):
        ms.bootstrap(lex, needs(30), draws=10, rng=1)


@pytest.mark.parametrize(
    ("statistic", "message"),
    [
        ("mean", "must be a function"),
        (lambda x: x.data.lex_state, "must return numbers"),
        (lambda x: None, "must return numbers"),
        (lambda x: pd.Series([1, 2], ["a", "a"]), "repeats 'a'"),
    ],
)
def test_bad_statistics(lex, statistic, message):
    with pytest.raises(ms.MsmodelsError, match=message):
        ms.bootstrap(lex, statistic)


def test_limits_are_numpys_but_allow_infinity():
    draws = np.random.default_rng(1).random((50, 3))
    limits = np.quantile(draws, [0.05, 0.95], axis=0, method="weibull")
    assert_allclose([spread(draws, 0.9)[side] for side in ("lower", "upper")], limits)
    assert spread(np.full((50, 1), np.inf), 0.9)["lower"] == np.inf


def sampled(**columns):
    """24 persons in 8 families of 3, with 2 families in each of 4 regions."""
    family = np.arange(24) // 3
    table = pd.DataFrame({"family": family, "region": family // 2, "years": 1.0 + family**2 % 7})
    table = table.assign(end="Dead", **columns).sample(frac=1, random_state=1)
    lex = ms.Lexis(table, {"t": 0}, {"t": "years"}, entry_state="Well", exit_state="end")
    return table, lex.split(t=2)


@pytest.mark.parametrize(
    ("cluster", "strata"), [("family", None), (None, "region"), ("family", "region")]
)
def test_the_error_of_a_total_is_the_survey_estimators(cluster, strata):
    table, lex = sampled(everyone=0, person=range(24))
    units = table.groupby([strata or "everyone", cluster or "person"]).years.sum().groupby(level=0)
    found = ms.bootstrap(
        lex, lambda x: x.data.lex_dur.sum(), 600, rng=1, cluster=cluster, strata=strata
    )
    # An error from 600 draws is itself off by 3%. Drawing 2 of 2 families would lose 29%.
    assert found.se.item() == pytest.approx(np.sqrt(units.size() @ units.var()), rel=0.09)


def test_clusters_are_drawn_whole_and_strata_keep_their_size():
    def statistic(lex):
        copies = lex.data.groupby("lex_cluster")
        assert copies.lex_id.nunique().tolist() == [3] * 8
        assert (copies.family.nunique() == 1).all()
        return lex.data.groupby("region").lex_id.nunique()

    lex = sampled(number=np.arange(24) // 3 % 2)[1]
    for cluster in ("family", ["region", "number"]):
        found = ms.bootstrap(lex, statistic, 10, rng=1, cluster=cluster, strata="region")
        assert found[["estimate", "se"]].to_numpy().tolist() == [[6, 0]] * 4


@pytest.mark.parametrize(
    ("design", "message"),
    [
        ({"cluster": "gaps"}, "'gaps' for cluster is missing"),
        ({"strata": "t"}, "same in all of a person's records"),
        ({"cluster": "number", "strata": "region"}, r"cluster=\['region', 'number'\]"),
        ({"cluster": "region", "strata": "region"}, "only one cluster for region = 0"),
        ({"cluster": "famly"}, "Did you mean 'family'"),
    ],
)
def test_a_design_that_cannot_be_resampled(design, message):
    lex = sampled(gaps=[np.nan, *range(23)], number=np.arange(24) // 3 % 2)[1]
    with pytest.raises(ms.MsmodelsError, match=message):
        ms.bootstrap(lex, len, **design)
