import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import msmodels as ms
from tests.regression.records import illness


def test_it_is_the_cox_model_with_the_time_of_entry():
    lex = illness()
    fit = ms.cox("age0 + ill", lex, "t", "I").fit()
    expected = [fit.n_events, *fit.rate_ratios().loc["ill"], fit.tvalues["ill"] ** 2]
    for records, clock in [(lex, None), (lex.split(t=1), "t")]:
        table = ms.markov_test(records, clock, formula="age0")
        assert table.index.tolist() == [("I", "D")]
        assert_allclose(table.iloc[0], [*expected, fit.pvalues["ill"]])


@pytest.mark.parametrize("effect", [0, 0.3])
def test_it_recovers_a_known_effect(effect):
    row = ms.markov_test(illness(3000, onset_effect=effect), formula="age0 + g", ci=0.999).iloc[0]
    assert row["lower"] < np.exp(effect) < row["upper"]
    assert (row["pvalue"] < 0.001) == (effect > 0)


def test_a_restarting_clock_dates_a_stay_that_began_before_follow_up():
    lex = illness().window(t=(3, 10))
    expected = ms.cox("ill", lex, "t", "I").fit().pvalues["ill"]
    assert ms.markov_test(lex, "t", "I")["pvalue"].item() == pytest.approx(expected)


def test_a_return_to_the_same_state_begins_a_new_stay():
    rng = np.random.default_rng(0)
    ends = rng.exponential(size=(40, 3)).cumsum(axis=1)
    data = {"id": np.repeat(range(40), 3), "a": np.c_[np.zeros(40), ends[:, :2]].ravel()}
    lex = ms.Lexis(
        pd.DataFrame(data).assign(b=ends.ravel(), event=True),
        entry={"t": "a"},
        exit={"t": "b"},
        entry_state="J",
        exit_state="J",
        event="event",
        id="id",
    )
    expected = ms.cox("a", lex, "t").fit().pvalues["a"]
    assert ms.markov_test(lex.split(t=1))["pvalue"].item() == pytest.approx(expected)


def test_refusals():
    lex = illness()
    with pytest.raises(ms.MsmodelsError, match="nothing to test for H -> D"):
        ms.markov_test(lex, "t", "H", "D")
    with pytest.raises(ms.MsmodelsError, match="Unknown timescale 'Age'"):
        ms.markov_test(lex, "Age")
    with pytest.raises(ms.MsmodelsError, match="stack"):
        ms.markov_test(lex.stack())
