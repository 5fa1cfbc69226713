from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import msmodels as ms
from tests.plotting.reading import band_at, legend

AGES = np.array([50.0, 60, 70])


def profiles(**columns):
    return pd.MultiIndex.from_product(columns.values(), names=list(columns)).to_frame(index=False)


@pytest.fixture(scope="module")
def fit(cohort):
    return ms.poisson("Age + sex + lex_state", cohort).fit()


def test_curves_and_bands_for_each_profile(fit, ax):
    new = profiles(Age=AGES[::-1], sex=["F", "M"], lex_state=["Ill"])
    assert ms.plot.rates(fit, new, by="sex", per=1000, ci=0.9, ax=ax) is ax
    right = fit.predict_rate(new[new.sex == "M"].iloc[::-1], per=1000, ci=0.9)
    assert_allclose(ax.lines[1].get_xydata(), np.column_stack([AGES, right["estimate"]]))
    assert_allclose(band_at(ax.collections[1], 70), right.iloc[-1][["lower", "upper"]])
    assert (ax.get_yscale(), ax.get_xlabel(), legend(ax)) == ("log", "Age", ["sex = F", "sex = M"])


def test_a_list_of_fits_is_one_model(cohort, fit):
    separate = [ms.poisson("1", cohort, state, "Dead").fit() for state in ("Well", "Ill")]
    new = profiles(Age=AGES, lex_state=["Ill", "Well"], sex=["F"])
    ax = ms.plot.rates({"separate": separate, "joint": fit}, new, "Age", by="lex_state")
    crude = ms.rates(cohort).query("to_state == 'Dead'").set_index("from_state")["estimate"]
    assert_allclose([line.get_ydata()[0] for line in ax.lines[:2]], crude[["Ill", "Well"]])
    colors = [line.get_color() for line in ax.lines]
    assert colors[0] == colors[1] != colors[2] == colors[3]
    assert legend(ax) == ["separate", "joint", "lex_state = Ill", "lex_state = Well"]


def test_fits_from_one_state_are_told_apart_by_transition(cohort):
    fits = [ms.poisson("Age", cohort, "Well", state).fit() for state in ("Dead", "Ill")]
    assert legend(ms.plot.rates(fits, {"Age": AGES})) == ["Well → Dead", "Well → Ill"]


def test_ratios_of_poisson_and_cox_fits(cohort, fit):
    cox = ms.cox("bmi", cohort, "t").fit()
    for one, name, values in [(fit, "Age", AGES), (cox, "bmi", np.array([20.0, 30]))]:
        ax = ms.plot.rates(one, {name: values}, reference={name: values[0]})
        assert_allclose(ax.lines[0].get_ydata(), np.exp(one.params[name] * (values - values[0])))
        assert ax.get_ylabel() == "Rate ratio" and list(ax.lines[1].get_ydata()) == [1, 1]


def test_a_ratio_between_states_needs_one_fit_of_both(cohort, fit):
    separate = [ms.poisson("Age", cohort, state, "Dead").fit() for state in ("Well", "Ill")]
    new, well = profiles(Age=AGES, lex_state=["Ill"], sex=["F"]), {"lex_state": "Well"}
    with pytest.raises(ms.MsmodelsError, match="fit for 'Ill' does not start in 'Well'"):
        ms.plot.rates(separate, new, reference=well)
    rates = [fit.predict_rate(rows)["estimate"] for rows in (new, new.assign(**well))]
    ax = ms.plot.rates(fit, new, reference=well)
    assert_allclose(ax.lines[0].get_ydata(), rates[0] / rates[1])


def test_a_table_of_predictions_takes_its_columns_from_new(fit):
    new = profiles(Age=AGES, sex=["F"], lex_state=["Ill"])
    table = fit.predict_rate(new)
    for ax in (ms.plot.rates(table, new), ms.plot.rates(new.join(table))):
        assert_allclose(ax.lines[0].get_xydata(), np.column_stack([AGES, table["estimate"]]))


def test_observed_rates_span_their_bands(four):
    table = ms.rates(four, {"Age": [50, 60, 70]}).query(
        "from_state == 'Well' and to_state == 'Dead'"
    )
    ax = ms.plot.rates(table, log=False)
    # 1 death in 4 years in the sixties. The open band is as wide as the others, and has an arrow.
    assert_allclose(ax.lines[-1].get_xydata(), [(55, 0), (65, 0.25), (75, 0)])
    assert_allclose(ax.collections[0].get_segments()[1], [(60, 0.25), (70, 0.25)])
    assert ax.lines[0].get_marker() == ">"
    logged = ms.plot.rates(table)
    logged.figure.draw_without_rendering()
    assert np.isnan(logged.lines[-1].get_ydata()).tolist() == [True, False, True]


def test_checks_and_smr_are_ratios_by_group(four):
    reference = pd.DataFrame({"Age": [0], "rate": [0.1]})
    model = ms.MultiStateModel({"Well": {"Dead": 0.1, "Ill": 0.1}, "Ill": {"Dead": 0.1}})
    ax = ms.plot.rates(ms.smr(four, reference, by="sex"))
    assert_allclose(ax.lines[0].get_ydata(), [1 / 1.1, 1 / 0.9])
    assert [label.get_text() for label in ax.get_xticklabels()] == ["F", "M"]
    ax = ms.plot.rates(ms.check_events(model, four, by="sex"))
    assert ax.get_ylabel() == "Observed / expected" and len(legend(ax)) == 3
    ax = ms.plot.rates(ms.check_events(model, four))
    assert_allclose(sorted(ax.lines[0].get_ydata()), [1 / 1.2, 1 / 1.2, 1 / 0.8])
    assert "Ill → Dead" in [label.get_text() for label in ax.get_xticklabels()]


def test_many_long_names_get_room():
    moves = {f"A state with a rather long name, number {i}": 0.1 for i in range(12)}
    lives = ms.MultiStateModel({"Well": moves}).simulate("Well", 5, n=300, rng=1)
    ax = ms.plot.rates(ms.rates(lives))
    ax.figure.draw_without_rendering()
    names = [label.get_window_extent() for label in ax.get_xticklabels()]
    assert all(a.x1 <= b.x0 and a.y0 >= 0 for a, b in pairwise(names))
    assert ax.bbox.height > 2.5 * ax.figure.dpi


def test_bad_input_is_refused_by_name(cohort, fit):
    new = profiles(Age=AGES, sex=["F", "M"], lex_state=["Ill"])
    well, cox = ms.poisson("Age", cohort, "Well", "Dead").fit(), ms.cox("bmi", cohort, "t").fit()
    table = pd.DataFrame({"Age": AGES, "estimate": 0.0})
    for call, text in [
        (lambda: ms.plot.rates(fit), "Give new="),
        (lambda: ms.plot.rates(0.1, new), "result of .fit"),
        (lambda: ms.plot.rates(fit, new), "same 'Age'.*by="),
        (lambda: ms.plot.rates(fit, new, "age"), "Did you mean 'Age'"),
        (lambda: ms.plot.rates(fit, new.assign(t=new.Age - 50)), "x=, among 'Age', 't'"),
        (lambda: ms.plot.rates(well, new, by="sex"), "No fit starts in 'Ill'"),
        (lambda: ms.plot.rates(cox, {"bmi": [20, 30]}), "give reference="),
        (lambda: ms.plot.rates(new), "column 'estimate'"),
        (lambda: ms.plot.rates(table), "log=False"),
        (lambda: ms.plot.rates(table, reference={"Age": 50}), "applies to fits"),
    ]:
        with pytest.raises(ms.MsmodelsError, match=text):
            call()


def test_cumulative_hazards_are_not_drawn_as_rates(cohort):
    with pytest.raises(ms.MsmodelsError, match="cumulative hazards, not rates"):
        ms.plot.rates(ms.nelson_aalen(cohort.window(t=(1, 5))).to_frame(), x="time")
