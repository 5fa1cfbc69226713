"""The curves of a life table."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import msmodels as ms

RATES = {"age": [0, 10] * 2, "sex": list("FFMM"), "rate": [0.1, 0.1, 0.2, 0.2]}


def test_a_panel_for_each_group():
    table = ms.life_table(RATES, "age", radix=1)
    women, men = table.plot()
    assert men.get_title("left") == "sex = M"
    assert_allclose(women.lines[0].get_xydata(), [[0, 1], [10, np.exp(-1)]])
    assert_allclose(table.plot("expectancy")[1].lines[0].get_ydata(), [5, 5])


def test_a_curve_and_band_for_each_living_state():
    rows = {"from_state": list("HHI"), "to_state": list("IDD"), "events": 10, "exposure": 100}
    ax = ms.life_table(rows | {"age": "0-4"}, "age").plot(labels={"I": "$ill_"})
    assert len(ax.lines) == len(ax.collections) == 2
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["H", "$ill_"]


def test_an_unknown_kind_is_refused():
    with pytest.raises(ms.MsmodelsError, match="Unknown kind"):
        ms.life_table(RATES, "age").plot("deaths")
