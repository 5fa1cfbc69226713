"""Questions to Aalen-Johansen estimates and head counts."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import msmodels as ms

TIMES = [1, 2, 4]


def cohort(states):
    """300 lives, all followed to time 5, so that the curves are shares with binomial errors."""
    rates = {i: {i + 1: states / 8, "D": 0.1} for i in range(states - 2)}
    return ms.MultiStateModel(rates | {states - 2: {"D": 0.2}}).simulate(0, 5, n=300, rng=1)


@pytest.mark.filterwarnings("ignore:Empty or tiny risk set")
@pytest.mark.parametrize("variance", ["jackknife", "greenwood"])
@pytest.mark.parametrize("states", [4, 9])
def test_pooled_and_conditional_shares_have_binomial_errors(states, variance):
    lives = cohort(states)
    risk, heads = ms.aalen_johansen(lives, TIMES, variance=variance), ms.occupancy(lives, TIMES)
    alive = dict.fromkeys(range(states - 1), "Alive")
    pooled = risk.relabel(alive)
    assert_allclose(pooled.se["Alive"], risk.se["D"])
    assert_allclose(pooled.time_in_state().se, risk.time_in_state().se["D"])
    assert_allclose(heads.relabel(alive).counts["Alive"], 300 - heads.counts["D"])
    among, counted = risk.relabel({2: 1}).given([0, 1]), heads.relabel({2: 1}).given([0, 1])
    assert_allclose(among.prob, counted.prob)
    if variance == "jackknife":  # Greenwood's takes the process to be Markov.
        share, size = counted.prob[0], counted.counts.sum(axis=1)
        assert_allclose(among.se[0], np.sqrt(share * (1 - share) / size))


def test_restricted_means_are_the_areas_to_each_time():
    lives = cohort(3)
    first = lives.data.lex_dur[lives.data.lex_state == 0].to_numpy()
    years = np.minimum(first[:, None], [1.5, 4])
    table = ms.aalen_johansen(lives, TIMES).time_in_state(times=[1.5, 4]).xs(0, level="state")
    assert_allclose(table[["estimate", "se"]].T, [years.mean(axis=0), years.std(axis=0) / 300**0.5])
    counted = ms.occupancy(lives, TIMES).time_in_state(times=[1.5, 4]).estimate[:, 0]
    assert_allclose(counted, years.mean(axis=0))


def test_quantiles_and_their_limits_are_those_of_survfit():
    i = np.arange(1, 41)
    table = pd.DataFrame({"left": i * 1.0, "end": np.where(i % 4, "D", "A")})
    lex = ms.Lexis(table, {"t": 0}, {"t": "left"}, entry_state="A", exit_state="end")
    risk = ms.aalen_johansen(lex, 40)
    # R: quantile(survfit(Surv(left, end == "D") ~ 1, conf.type = "log-log"), c(0.5, 0.8))
    found = [risk.quantile("A", q).iloc[0][["estimate", "lower", "upper"]] for q in (0.5, 0.2)]
    assert_allclose(found, [[25, 17, 31], [35, 30, 39]])
    assert risk.quantile("D", 0.5).estimate[0] == found[0].estimate
    assert ms.aalen_johansen(lex, 10).quantile("D").estimate.isna().all()


def test_the_quantile_of_a_head_count_is_an_order_statistic():
    lives = cohort(3)
    first = np.sort(lives.data.lex_dur[lives.data.lex_state == 0])
    assert_allclose(ms.occupancy(lives, 5).quantile([1, "D"], 0.3).estimate, first[89])
    with pytest.raises(ms.MsmodelsError, match="aalen_johansen"):
        ms.occupancy(lives, 5).band()


@pytest.mark.filterwarnings("ignore:Empty or tiny risk set")
@pytest.mark.parametrize("states", [3, 7])
def test_a_band_is_as_wide_as_a_brownian_bridge_needs(states):
    band = ms.aalen_johansen(cohort(states), TIMES, interval="plain").band(rng=1)
    p, se = band.prob["D"].to_numpy(), band.se["D"].to_numpy()
    critical = (band.upper["D"].to_numpy() - p) / se
    cov = np.minimum.outer(p, p) - np.outer(p, p)
    bridge, reach = stats.multivariate_normal(cov=cov, seed=1), critical * np.sqrt(np.diag(cov))
    # Three standard errors of a share among 2,000 paths.
    assert bridge.cdf(reach, lower_limit=-reach) == pytest.approx(0.95, abs=0.015)


def test_questions_for_predictions_alone_say_what_to_do():
    risk = ms.aalen_johansen(cohort(3), TIMES)
    with pytest.raises(ms.MsmodelsError, match="time_in_state"):
        risk.expected_value({0: 1})
    with pytest.raises(ms.MsmodelsError, match="bootstrap"):
        risk.derive(sum)
