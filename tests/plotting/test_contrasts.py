import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import msmodels as ms
from tests.plotting.reading import band_at

TIMES = np.arange(6.0)


@pytest.fixture(scope="module")
def halved():
    models = {rate: ms.MultiStateModel({"Alive": {"Dead": rate}}) for rate in (0.2, 0.1)}
    return ms.compare_scenarios({rate: (model, "Alive") for rate, model in models.items()}, TIMES)


def test_differences_and_ratios_equal_the_closed_form(halved):
    ax = halved.plot()
    assert ax.get_title("left") == "0.1 against 0.2"
    assert_allclose(ax.lines[0].get_ydata(), np.exp(-0.1 * TIMES) - np.exp(-0.2 * TIMES), atol=1e-5)
    ax = ms.plot.contrasts(halved, "ratio", order="Alive")
    assert_allclose(ax.lines[0].get_ydata(), np.exp(0.1 * TIMES), rtol=1e-5)
    assert ax.get_yscale() == "log" and list(ax.lines[-1].get_ydata()) == [1, 1]


def test_time_in_state(halved, ax):
    ms.plot.contrasts(halved, kind="time_in_state", discount=0.1, ax=ax)
    gained = -np.expm1(-0.2 * 5) / 0.2 + np.expm1(-0.3 * 5) / 0.3
    assert_allclose([line.get_ydata()[0] for line in ax.lines[:2]], [gained, -gained], atol=1e-4)
    assert [label.get_text() for label in ax.get_xticklabels()] == ["Alive", "Dead"]


def test_a_panel_with_bands_for_each_scenario_and_group(cohort):
    fit = ms.poisson("sex", cohort, "Well", "Dead").fit()
    start = pd.DataFrame({"lex_state": "Well", "sex": ["F", "M"], "t": 0, "Age": 60})
    scenarios = {
        name: (ms.MultiStateModel({"Well": {"Dead": ms.as_transition(fit) * k}}), start)
        for name, k in [("now", 1), ("less", 0.5), ("more", 2)]
    }
    result = ms.compare_scenarios(scenarios, TIMES, ci=0.9, by="sex", draws=50, rng=1)
    axes = ms.plot.contrasts(result, order="Dead")
    assert axes[3].get_title("left") == "more against now\nsex = M"
    row = result.difference.loc[("more", "M", 5.0, "Dead")]
    assert_allclose(band_at(axes[3].collections[0], 5), row[["lower", "upper"]])


def test_bad_input_is_refused_by_name(halved):
    for call, text in [
        (lambda: ms.plot.contrasts(halved.difference), "result of ms.compare_scenarios"),
        (lambda: ms.plot.contrasts(halved, "ratios"), "Did you mean 'ratio'"),
        (lambda: ms.plot.contrasts(halved, discount=0.1), "kind='time_in_state'"),
    ]:
        with pytest.raises(ms.MsmodelsError, match=text):
            call()
