import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import msmodels as ms
from msmodels.diagnostics._twins import _later_censoring
from tests.diagnostics.cohorts import (
    gompertz,
    gompertz_model,
    illness_death,
    illness_death_model,
    records,
)

WINDOWS = {
    "fixed": lambda rng, entry: 4.0,
    "closing date": lambda rng, entry: 2010 - entry,
    "random": lambda rng, entry: rng.exponential(5, len(entry)),
}


def chances(window):
    """Of the paths H, H-I, H-D and H-I-D within each window. Both states are left at rate 0.3."""
    stay = np.exp(-0.3 * window)
    ill = 0.2 * window * stay
    return {("H",): stay, ("H", "I"): ill, ("H", "D"): (1 - stay) / 3} | {
        ("H", "I", "D"): 2 * (1 - stay) / 3 - ill
    }


def passes(table):
    return ((table["lower"] < 1) & (table["upper"] > 1)).all()


@pytest.mark.parametrize("kind", WINDOWS)
def test_windows_of_the_dead_are_recovered(kind):
    lex = illness_death(6000, 3, WINDOWS[kind])
    window = lex.data.groupby("lex_id")["window"].first().to_numpy()
    table = ms.check_paths(illness_death_model(), lex, n=10, ci=0.999, rng=1)
    right = np.array([chances(window)[path].sum() for path in table["path"]])
    # Drawn windows carry the noise of the data, which is at most that of a count.
    assert (np.abs(table["expected"] - right) < 2 * np.sqrt(right)).all()
    assert passes(table)
    # Stopping the twins at the death would have failed the right model.
    followed = lex.data.groupby("lex_id")["lex_dur"].sum()
    assert not passes(ms.check_paths(illness_death_model(), lex, horizon=followed, n=2, rng=1))


def test_known_windows_give_the_closed_form():
    lex = illness_death(500, 4, WINDOWS["closing date"])
    window = lex.data.groupby("lex_id")["window"].first()
    given = ["2010 - Per", "window", window.to_numpy(), window.iloc[::-1]]
    first, *others = (
        ms.check_paths(illness_death_model(), lex, horizon=h, n=100, rng=1) for h in given
    )
    right = np.array([chances(window)[path].sum() for path in first["path"]])
    assert (np.abs(first["expected"] - right) < 4 * np.sqrt(right / 100)).all()
    for other in others:
        pd.testing.assert_frame_equal(first, other)


def test_a_closing_date_is_found_when_risk_depends_on_entry():
    entry = np.linspace(0, 9.9, 8000)
    lex = gompertz("Per", 0.8, -0.3, entry, 10 - entry, 5)
    table = ms.check_paths(gompertz_model("Per", 0.8, -0.3), lex, n=10, rng=1)
    right = np.exp(0.8 / 0.3 * (np.exp(-3) - np.exp(-0.3 * entry))).sum()
    alive = table["expected"][table["path"].map(len) == 1].item()
    assert abs(alive - right) < 4 * np.sqrt(right / 10)


def test_reverse_kaplan_meier_by_hand():
    # Censored at 2 (of 4 at risk: the death at 2 came first), 3 (of 3) and 5 (of 1).
    exit = np.array([1.0, 2, 2, 3, 4, 5])
    died = np.array([True, True, False, False, True, False])
    chance = np.tile((np.arange(1200) + 0.5) / 1200, (3, 1))
    ends = _later_censoring(np.zeros(6), exit, died, chance)
    shares = [[(row == time).mean() for time in (2, 3, 5)] for row in ends]
    assert_allclose(shares, [[1 / 4, 1 / 4, 1 / 2], [1 / 4, 1 / 4, 1 / 2], [0, 0, 1]])


def test_wrong_model_is_flagged_in_each_group():
    lex = illness_death(3000, 6, WINDOWS["random"])
    table = ms.check_paths(illness_death_model(ill_dead=0.1), lex, "sex", n=5, rng=1)
    flagged = table[table["lower"] > 1]
    assert set(zip(flagged["sex"], flagged["path"], strict=True)) == {
        (sex, ("H", "I", "D")) for sex in "FM"
    }
    sums = table.groupby("sex")[["observed", "expected"]].sum()
    assert_allclose(sums["observed"], sums["expected"])


def test_limits_are_exact_and_impossible_paths_are_listed():
    lex = illness_death(200, 7, WINDOWS["fixed"])
    model = ms.MultiStateModel({"H": {"I": 0.2}, "I": {"D": 0.3, "H": 0.5}})
    table = ms.check_paths(model, lex, n=3, rng=1)
    rows = dict(zip(table["path"], table.itertuples(), strict=True))
    assert (
        rows["H", "D"].expected == 0 and 1 < rows["H", "D"].lower < rows["H", "D"].upper == np.inf
    )
    assert rows["H", "I", "H"].observed == 0 == rows["H", "I", "H"].lower
    row = rows["H", "I"]
    share = np.array(
        stats.binomtest(row.observed, row.observed + round(3 * row.expected)).proportion_ci()
    )
    assert_allclose([row.lower, row.upper], 3 * share / (1 - share))


def test_splitting_changes_nothing():
    lex = illness_death(200, 8, WINDOWS["random"])
    tables = (ms.check_paths(illness_death_model(), x, rng=1) for x in (lex, lex.split(Per=1)))
    pd.testing.assert_frame_equal(*tables)


def test_nobody_censored():
    lex = records([(0, 1, "H", "D", 0), (0, 3, "H", "D", 0)], states=["H", "D"])
    table = ms.check_paths(ms.MultiStateModel({"H": {"D": 0.5}}), lex, n=5000, rng=1)
    assert_allclose(table["expected"], 2 * np.array([1 - np.exp(-1.5), np.exp(-1.5)]), atol=0.04)


def test_gaps_and_changing_covariates_warn():
    rows = [(0, 1, "H", "H", 0), (2, 3, "H", "D", 1), (0, 4, "H", "H", 0)]
    lex = records(rows, id=np.array([7, 7, 8]))
    with pytest.warns(ms.MsmodelsWarning, match=r"gaps in their follow-up \(ids 7\)"):
        ms.check_paths(ms.MultiStateModel({"H": {"D": 0.1}}), lex, rng=1)
    rows[1] = (1, 3, "H", "D", 1)
    rate = ms.as_transition(lambda frame: 0.1 + frame["x"], columns=["x"])
    with pytest.warns(ms.MsmodelsWarning, match="'x' changes during follow-up"):
        ms.check_paths(
            ms.MultiStateModel({"H": {"D": rate}}, {}), records(rows, id=np.array([7, 7, 8]))
        )


def test_bad_input_is_refused_by_name():
    lex, model = illness_death(50, 9, WINDOWS["fixed"]), illness_death_model()
    for call, text in [
        (lambda: ms.check_paths(0.1, lex), "must be a MultiStateModel"),
        (lambda: ms.check_paths(ms.MultiStateModel({"H": {"D": 1}}), lex), "Unknown state.*'I'"),
        (lambda: ms.check_paths(model, lex, horizon=2), "shorter than the follow-up"),
        (lambda: ms.check_paths(model, lex, horizon=np.ones(3)), "horizon"),
        (lambda: ms.check_paths(model, lex, n=0), "n must be a whole number"),
        (lambda: ms.check_paths(model, lex, by="age"), "Unknown column 'age'"),
    ]:
        with pytest.raises(ms.MsmodelsError, match=text):
            call()
