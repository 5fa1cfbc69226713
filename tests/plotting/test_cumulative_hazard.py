import numpy as np
import pytest
from numpy.testing import assert_allclose

import msmodels as ms


def written(ax):
    return " ".join(text.get_text() for text in ax.texts).removeprefix("Number at risk ")


def test_each_transition_has_its_steps_over_its_follow_up(four):
    axes = ms.nelson_aalen(four).plot(labels={"Well": "Fit"})
    panels = {ax.get_title("left"): ax for ax in axes}
    assert_allclose(panels["Fit → Ill"].lines[0].get_xydata(), [[0, 0], [2, 1 / 3], [6, 1 / 3]])
    assert_allclose(panels["Ill → Dead"].lines[0].get_xydata(), [[0, 0], [5, 1 / 2]])


def test_numbers_at_risk_are_those_in_the_state_of_origin(four):
    result = ms.nelson_aalen(four.split(Age=1), by="sex").transitions
    assert written(result["Well"]["Dead"].plot(at_risk=[0, 2, 4, 5])) == "F 2 2 1 1 M 1 1 1 0"
    ax = result["Ill"]["Dead"].plot(at_risk=True, until=4.5)
    assert [text.xy[0] for text in ax.texts[2 : 2 + len(ax.get_xticks())]] == list(ax.get_xticks())
    assert ax.get_xlim() == (0, 4.5)


def test_bad_input(four):
    with pytest.raises(ms.MsmodelsError, match="curves run from 0 to 6"):
        ms.nelson_aalen(four).plot(at_risk=[0, 10])
    with pytest.raises(ms.MsmodelsError, match="follow-up begins"):
        ms.nelson_aalen(four).plot(until=-1)
    with pytest.raises(ms.MsmodelsError, match=r"ms\.nelson_aalen"):
        ms.plot.cumulative_hazard(np.ones(3))
