import pandas as pd
import pytest
from matplotlib.colors import to_hex

import msmodels as ms
from tests.plotting.reading import legend_colors


def segments(ax, color):
    own = [lines for lines in ax.collections if to_hex(lines.get_color()[0]) == color]
    return [segment.ravel().tolist() for lines in own for segment in lines.get_segments()]


def grid(ax):
    return [[line[0][i] for line in ax.collections[i - 2].get_segments()] for i in (0, 1)]


def test_life_lines_and_events_by_state(four, ax):
    assert ms.plot.lexis_diagram(four, ax=ax) is ax
    colors = legend_colors(ax)
    assert segments(ax, colors["Ill"]) == [[2002, 52, 2005, 55], [2000, 80, 2005, 85]]
    assert len(segments(ax, colors["Well"])) == 3
    marks = {to_hex(line.get_color()): line.get_xydata().tolist() for line in ax.lines}
    assert marks == {colors["Ill"]: [[2002, 52]], colors["Dead"]: [[2005, 55], [2004, 64]]}
    assert not ms.plot.lexis_diagram(four, events=False).lines


def test_the_grid_is_given_or_that_of_the_split(four):
    given = ms.plot.lexis_diagram(four, grid={"Per": [2001, 2003], "Age": 20})
    assert grid(given) == [[2001, 2003], [40, 60, 80, 100]]
    assert given.get_xlim() == (2000, 2006)
    assert grid(ms.plot.lexis_diagram(four.split(Age=[50, 63, 90])))[1] == [50, 63, 90]
    assert len(ms.plot.lexis_diagram(four, grid=False).collections) == 2


def test_a_late_clock_shows_only_the_time_on_it(four):
    ax = ms.plot.lexis_diagram(four, "tIll", "Per")
    assert segments(ax, legend_colors(ax)["Ill"]) == [[0, 2002, 3, 2005], [1, 2000, 6, 2005]]
    assert "Well" not in legend_colors(ax)
    ax.figure.draw_without_rendering()
    assert ax.get_aspect() == 1
    assert all(
        ax.figure.bbox.padded(1).contains(*corner) for corner in ax.get_tightbbox().corners()
    )


def test_one_clock_lists_the_persons():
    data = pd.DataFrame({"years": [2, 3], "end": ["D", "H"]})
    lex = ms.Lexis(data, {"t": 0}, duration="years", entry_state="H", exit_state="end")
    ax = ms.plot.lexis_diagram(lex)
    assert segments(ax, legend_colors(ax)["H"]) == [[0, 1, 2, 1], [0, 2, 3, 2]]


@pytest.mark.parametrize(
    ("options", "text"),
    [
        ({"x": "age"}, "Did you mean 'Age'"),
        ({"x": "Age", "y": "Age"}, "two different clocks"),
        ({"grid": {"tIll": 1}}, "Unknown clock in grid"),
        ({"grid": -5}, "must be a positive"),
        ({"grid": 1e-6}, "too fine"),
        ({"grid": "fine"}, "must be one or more numbers"),
    ],
)
def test_bad_input_is_refused_by_name(four, options, text):
    with pytest.raises(ms.MsmodelsError, match=text):
        ms.plot.lexis_diagram(four, **options)
