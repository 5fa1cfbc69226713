import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import msmodels as ms
from tests.diagnostics.cohorts import (
    gompertz,
    gompertz_model,
    illness_death,
    illness_death_model,
    records,
)


@pytest.fixture(scope="module")
def cohort():
    return illness_death(2000, 1, lambda rng, entry: 2012 - entry)


def passes(check):
    table = check.to_frame()
    return ((table["lower"] <= 1e-9) & (table["upper"] >= -1e-9)).all()


def test_right_model_passes_and_wrong_one_is_flagged(cohort):
    options = {"times": [0, 2, 5], "by": "sex", "ci": 0.999}
    assert passes(ms.check_occupancy(illness_death_model(), cohort, **options))
    wrong = ms.check_occupancy(illness_death_model(ill_dead=0.15), cohort, **options).to_frame()
    assert set(wrong.query("lower > 1e-9")["state"]) == {"D"}
    assert set(wrong.query("upper < -1e-9")["state"]) == {"I"}


def test_table_matches_by_label_and_standardises_over_first_records():
    rows = [(0, t, "H", end, x) for x in (0, 1) for t, end in [(1, "D"), (2, "H"), (3, "D")] * 4]
    rows += [(0, 4, "H", "H", 1)] * 12
    rate = ms.as_transition(lambda frame: 0.1 + 0.2 * frame["x"], columns=["x"])
    model = ms.MultiStateModel({"Other": {"D": 1}, "H": {"D": rate}}, {})
    table = ms.check_occupancy(model, records(rows), times=[3]).to_frame().set_index("state")
    observed, predicted = 28 / 36 * 12 / 20, (np.exp(-0.3) + 2 * np.exp(-0.9)) / 3
    assert_allclose(table.loc[["H", "D", "Other"], "observed"], [observed, 1 - observed, 0])
    assert_allclose(table.loc[["H", "D"], "predicted"], [predicted, 1 - predicted], atol=1e-5)
    assert_allclose(table.loc["H", "estimate"], observed - predicted, atol=1e-5)


def test_delayed_entry_on_either_clock():
    entry = np.linspace(50, 75, 3000)
    lex, model = gompertz("Age", 1e-4, 0.1, entry, 8, 2), gompertz_model("Age", 1e-4, 0.1)
    since_entry = ms.check_occupancy(model, lex, [4, 8], ci=0.999)
    right = [np.exp(-1e-3 * np.exp(0.1 * entry) * np.expm1(0.1 * t)).mean() for t in (4, 8)]
    assert_allclose(since_entry.predicted.prob["H"], right, atol=1e-5)
    ages = np.array([55, 65, 75])
    on_age = ms.check_occupancy(model, lex, ages, "Age", ci=0.999, rng=1)
    right = np.exp(-1e-3 * (np.exp(0.1 * ages) - np.exp(5.5)))
    assert_allclose(on_age.predicted.prob["H"], right, atol=0.015)
    assert passes(since_entry) and passes(on_age)
    assert not passes(
        ms.check_occupancy(gompertz_model("Age", 1.4e-4, 0.1), lex, ages, "Age", rng=1)
    )


def test_twins_pass_a_right_model_when_late_entrants_are_at_lower_risk():
    entry = np.linspace(0, 9.9, 4000)
    lex, model = gompertz("Per", 0.5, -0.3, entry, 10 - entry, 3), gompertz_model("Per", 0.5, -0.3)
    with pytest.warns(ms.MsmodelsWarning, match="ends by the clock 'Per'.*twins=True"):
        assert not passes(ms.check_occupancy(model, lex, [3, 6], ci=0.99))
    assert passes(ms.check_occupancy(model, lex, [3, 6], twins=True, n=10, ci=0.99, rng=1))


def test_fits_bring_a_band_and_the_figure_shows_both(cohort):
    moves = {"H": ["I", "D"], "I": ["D"]}
    fits = {a: {b: ms.poisson("1", cohort, a, b).fit() for b in moves[a]} for a in moves}
    check = ms.check_occupancy(ms.MultiStateModel(fits), cohort, draws=50, rng=1)
    assert len(check.predicted.prob) == len(check.observed.prob) == 51
    assert (check.predicted.lower["I"] < check.predicted.upper["I"]).iloc[1:].all()
    ax = check.plot(ax=Figure().subplots())
    assert [line.get_drawstyle() for line in ax.lines] == ["steps-post"] * 3 + ["default"] * 3
    assert len(ax.lines[0].get_xdata()) > 51 == len(ax.lines[3].get_xdata())
    assert len(ax.collections) == 6
    assert "predicted" in repr(check)


def test_splitting_changes_nothing(cohort):
    checks = (
        ms.check_occupancy(illness_death_model(), x, [1, 4]) for x in (cohort, cohort.split(Per=1))
    )
    pd.testing.assert_frame_equal(*(check.to_frame() for check in checks))


def test_bad_input_is_refused_by_name(cohort):
    model = illness_death_model()
    for options, text in [
        ({"times": [2005]}, "nobody is followed after .* times count from entry"),
        ({"timescale": "Age"}, "Unknown timescale 'Age'"),
        ({"twins": True, "draws": 100}, "twins has no band"),
        ({"ci": None}, "ci must be a level"),
    ]:
        with pytest.raises(ms.MsmodelsError, match=text):
            ms.check_occupancy(model, cohort, **options)
