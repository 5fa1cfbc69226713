import pandas as pd
import pytest
from matplotlib.colors import to_hex
from matplotlib.patches import Rectangle
from numpy.testing import assert_allclose

import msmodels as ms
from tests.plotting.reading import legend, legend_colors


def rows(ax):
    return [label.get_text() for label in ax.get_yticklabels()]


def test_paths_change_colour_at_their_mean_times(four, ax):
    assert ms.plot.sequences(four, ax=ax) is ax
    y, colors = rows(ax).index("Well → Ill → Dead"), legend_colors(ax)
    bars = [
        bar for bar in ax.patches if isinstance(bar, Rectangle) and round(bar.get_center()[1]) == y
    ]
    drawn = [(bar.get_x(), bar.get_width(), to_hex(bar.get_facecolor())) for bar in bars]
    assert drawn == [(0, 2, colors["Well"]), (2, 3, colors["Ill"])]
    assert [text.get_text() for text in ax.texts] == ["25.0% (1)"] * 4


def test_the_rest_is_counted_and_a_table_brings_its_groups(four):
    ax = ms.plot.sequences(four, top=1)
    assert (rows(ax)[1], ax.texts[1].get_text()) == ("3 other paths", "75.0% (3)")
    women, men = ms.plot.sequences(ms.paths(four, by="sex"))
    assert (rows(women), rows(men)) == (["Well", "Well → Ill → Dead"], ["Ill", "Well → Dead"])


def test_observed_beside_expected_shares():
    table = pd.DataFrame({"path": [("A",), ("A", "B"), ("B",)], "observed": [6, 3, 1]})
    ax = ms.plot.sequences(table.assign(expected=[5, 1.5, 3.5]), top=1)
    assert_allclose([bar.get_width() for bar in ax.patches], [0.6, 0.4, 0.5, 0.5])
    assert legend(ax) == ["Observed", "Expected"]


def test_lives_fill_their_time_in_each_state(four):
    for lex in (four, four.split(Age=1)):
        ax = ms.plot.sequences(lex, "lives")
        area = {
            to_hex(bars.get_facecolor()[0]): sum(p.get_extents().width for p in bars.get_paths())
            for bars in ax.collections
        }
        # The two dead stay so until the longest follow-up ends, at 6.
        shown = {state: area[color] for state, color in legend_colors(ax).items()}
        assert shown == pytest.approx({"Well": 12, "Ill": 8, "Dead": 1 + 2})
        assert ax.get_ylim() == (4.5, 0.5)


def test_bad_input_is_refused_by_name(four):
    for call, text in [
        (lambda: ms.plot.sequences(four.data), "a table from ms.paths"),
        (lambda: ms.plot.sequences(ms.paths(four), "lives"), "must be a Lexis"),
        (lambda: ms.plot.sequences(ms.paths(four), by="sex"), "its own groups"),
        (lambda: ms.plot.sequences(four, "life"), "Unknown kind"),
        (lambda: ms.plot.sequences(four, top=0), "top must be"),
    ]:
        with pytest.raises(ms.MsmodelsError, match=text):
            call()
