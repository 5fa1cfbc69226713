import numpy as np
import pytest
from numpy.testing import assert_allclose

import msmodels as ms
from tests.scoring.cohorts import competing, lexis, people

MODELS = {"a": competing(0.04), "b": competing(0.01), "c": competing(0.02)}


@pytest.mark.parametrize("times", [[2, 4], np.linspace(1, 5, 9)])
def test_each_panel_has_each_models_scores(times):
    result = ms.evaluate(MODELS, lexis(people()), times)
    axes = result.plot(states=["Gone", "Dead"])
    assert [ax.get_title("left") for ax in axes] == ["Gone", "Dead"] * 2
    assert_allclose(axes[1].lines[2].get_ydata(), result.brier.loc["c", "Dead"].estimate)
    assert_allclose(axes[2].lines[0].get_ydata(), result.auc.loc["a", "Gone"].estimate)
    gaps = result.difference("b")
    ax = gaps.plot("brier", states="Dead")
    assert_allclose(ax.lines[1].get_ydata(), gaps.brier.loc["c", "Dead"].estimate)
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["a", "c"]
    alone = gaps.plot("brier", models="c", states="Dead")
    assert_allclose(alone.lines[0].get_ydata(), ax.lines[1].get_ydata())


def test_without_times_the_log_likelihood_is_drawn():
    result = ms.evaluate(MODELS, lexis(people()))
    assert_allclose([line.get_ydata()[0] for line in result.plot().lines], result.loglike)
    with pytest.raises(ms.MsmodelsError, match="times="):
        result.plot("brier")


def test_calibration_draws_observed_against_predicted(ax):
    checks = {k: ms.check_calibration(m, lexis(people(200)), 3, "Dead") for k, m in MODELS.items()}
    assert ms.plot.calibration(checks, ax=ax) is ax
    assert_allclose(ax.lines[1].get_xydata(), checks["b"].to_frame()[["predicted", "observed"]])
    assert ax.get_xlim() == ax.get_ylim()
