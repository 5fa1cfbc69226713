"""A projection's curves and its pyramid."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import msmodels as ms

MODEL = ms.MultiStateModel(
    {"Well": {"Dead": 0.1 * ms.hazards.Ratio(1, 0.5, 2)}, "Ill": {"Dead": 0.2}}
)
START = {"lex_state": ["Well", "Ill", "Well"], "Age": [2, 2, 13], "Per": 2000, "sex": list("FFM")}


def projected(**options):
    return ms.Population(MODEL).project(START, [2000, 2010], [30, 10, 20], **options)


def test_curves_add_up_the_bands_and_have_the_interval_of_that_sum():
    ax = projected(bands={"Age": 5}, ci=0.95).plot("Well")
    assert_allclose(ax.lines[0].get_xydata(), [[2000, 50], [2010, 50 / np.e]], rtol=1e-6)
    band = ax.collections[0].get_paths()[0].vertices
    assert_allclose(band[band[:, 0] == 2010, 1].max(), 100 / np.e, rtol=1e-4)


def test_a_pyramid_has_a_side_for_each_sex_and_stacks_the_states():
    ax = projected(bands={"Age": [0, 5, 10]}, by="sex").pyramid(2000)
    bars = [(x.get_center()[1], x.get_x(), x.get_width()) for x in ax.patches if x.get_width()]
    assert_allclose(bars, [(0, 0, -30), (0, -30, -10), (2, 0, 20)], atol=1e-9)
    assert [x.get_text() for x in ax.get_yticklabels()] == ["0\u20134", "5\u20139", "10+"]
    assert [x.get_text() for x in ax.texts] == ["sex = F", "sex = M"]


def test_a_pyramid_needs_ages_and_one_of_the_times():
    with pytest.raises(ms.MsmodelsError, match="needs bands of age"):
        projected().pyramid(2000)
    with pytest.raises(ms.MsmodelsError, match="one of the projection's"):
        projected(bands={"Age": 5}).pyramid(2005)
