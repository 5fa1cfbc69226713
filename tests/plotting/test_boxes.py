from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.patches import FancyBboxPatch, Polygon

import msmodels as ms

GRAPHS = {
    "two": "A>B",
    "reversible": "H>I I>H H>D I>D",
    "loops": "J>J J>N N>J N>N",
    "complete": " ".join(f"{a}>{b}" for a in "ABCD" for b in "ABCD"),
    "transplant": "T>R T>A T>X T>D R>B R>X R>D A>B A>X A>D B>X B>D",
    "ten": " ".join(f"S{i}>S{i + 1} S{i}>Dead" for i in range(8)) + " S5>S2",
    "long": "Healthy_and_never_yet_diagnosed>$ill$ $ill$>Dead Healthy_and_never_yet_diagnosed>Dead",
}


def moves(graph):
    return [tuple(move.split(">")) for move in graph.split()]


def lexis_of(graph):
    data = pd.DataFrame(moves(graph) * 1200, columns=["origin", "end"]).assign(years=3.3, yes=True)
    return ms.Lexis(
        data, {"t": 0}, duration="years", entry_state="origin", exit_state="end", event="yes"
    )


def texts(ax):
    return [text.get_text() for text in ax.texts]


def boxes(ax):
    return [patch for patch in ax.patches if isinstance(patch, FancyBboxPatch)]


def assert_readable(ax):
    """As rendered: nothing overlaps, no text crosses the edge of a box, and all is in view."""
    canvas = FigureCanvasAgg(ax.figure)
    canvas.draw()
    frames = [box.get_window_extent() for box in boxes(ax)]
    words = [text.get_window_extent().padded(-1) for text in ax.texts]
    arrows = [line.get_path().transformed(line.get_transform()) for line in ax.lines]
    assert not any(a.overlaps(b) for a, b in combinations(frames, 2))
    assert not any(a.overlaps(b) for a, b in combinations(words, 2))
    for word in words:
        assert all(all(f.contains(*c) for c in word.corners()) for f in frames if f.overlaps(word))
    for area in [*words, *(frame.padded(-1) for frame in frames)]:
        assert all(ax.figure.bbox.contains(*corner) for corner in area.corners())
        assert not any(arrow.intersects_bbox(area, filled=False) for arrow in arrows)


def test_figures_by_hand(four, ax):
    assert ms.plot.boxes(four, per=100, ax=ax) is ax
    shown = "|".join(texts(ax))
    assert "Well|time 12.0|begin 3   end 1" in shown
    assert "Ill|time 8.00|begin 1   end 1" in shown
    assert "Dead|begin 0   end 2" in shown
    assert sorted(texts(ax)[-5::2]) == ["(12.5)", "(8.33)", "(8.33)"]
    assert texts(ms.plot.boxes(four.split(Age=1), per=100)) == texts(ax)


def test_choice_of_figures_and_names(four):
    ax = ms.plot.boxes(four, show="rates", digits=2, labels={"Well": "No disease"})
    assert set(texts(ax)) == {"No disease", "Ill", "Dead", "0.08", "0.12"}
    assert set(texts(ms.plot.boxes(four, show=()))) == {"Well", "Ill", "Dead"}


def test_the_diabetes_overview(diabetes):
    places = {"DM": (20, 80), "Ins": (20, 20), "Dead": (80, 80), "Dead(Ins)": (80, 20)}
    ax = ms.plot.boxes(diabetes, places, per=1000)
    shown = "|".join(texts(ax))
    # Epi's summary: 1694, 2048 and 451 events in 45885.49 and 8387.77 years.
    for part in ("DM|time 45,885.5|begin 9,899   end 6,157", "1,694|(36.9)", "451|(53.8)"):
        assert part in shown
    assert_readable(ax)


@pytest.mark.parametrize("name", GRAPHS)
def test_automatic_layout_is_readable(name):
    assert_readable(ms.plot.boxes(lexis_of(GRAPHS[name])))


def test_text_shrinks_with_the_axes():
    figure = Figure(figsize=(9, 7))
    ax = ms.plot.boxes(lexis_of(GRAPHS["reversible"]), ax=figure.subplots())
    figure.set_size_inches(3.5, 2.5)
    assert_readable(ax)


def test_given_positions_are_kept_and_arrows_go_round_boxes():
    places = {"H": (0, 5), "I": (10, 5), "D": (20, 5)}
    lex = lexis_of(GRAPHS["reversible"])
    ax = ms.plot.boxes(lex, places)
    centre = {
        s: box.get_bbox().get_points().mean(axis=0)
        for s, box in zip(lex.states, boxes(ax), strict=True)
    }
    np.testing.assert_allclose(centre["I"] - centre["H"], centre["D"] - centre["I"], atol=1e-9)
    assert centre["H"][0] < centre["I"][0] and centre["H"][1] == pytest.approx(centre["I"][1])
    assert_readable(ax)


def test_a_models_arrows_join_the_right_states():
    model = ms.MultiStateModel({1: {2: 0.1, 1: 0.2, 3: 0.1}, 2: {1: 0.3, 3: 0.1}})
    ax = ms.plot.boxes(model)
    assert texts(ax) == ["1", "2", "3"]

    def state_at(point):
        (place,) = np.flatnonzero([box.get_bbox().padded(4).contains(*point) for box in boxes(ax)])
        return model.states[place]

    tips = [patch.get_xy()[0] for patch in ax.patches if isinstance(patch, Polygon)]
    tails = [line.get_xydata()[0] for line in ax.lines]
    drawn = sorted(zip(map(state_at, tails), map(state_at, tips), strict=True))
    assert drawn == [(1, 1), (1, 2), (1, 3), (2, 1), (2, 3)]


def test_a_combined_model():
    parts = {name: ms.MultiStateModel({"off": {"on": 0.1}}) for name in "ab"}
    ax = ms.plot.boxes(ms.combine(parts))
    assert (len(boxes(ax)), len(ax.lines)) == (4, 4)


def test_records_without_any_event(four):
    assert_readable(ms.plot.boxes(four.query("age == 70")))


def test_bad_input_is_refused_by_name(four):
    places = {"Well": (0, 0), "Ill": (1, 0)}
    for call, text in [
        (lambda: ms.plot.boxes(four.data), "a Lexis or a MultiStateModel"),
        (lambda: ms.plot.boxes(four.stack()), "stacked records"),
        (lambda: ms.plot.boxes(four, places), "no position for 'Dead'"),
        (lambda: ms.plot.boxes(four, places | {"Dead": (1, 0)}), "share a position"),
        (lambda: ms.plot.boxes(four, places | {"Dead": "left"}), "two finite numbers"),
        (lambda: ms.plot.boxes(four, per=0), "per must be a positive"),
        (lambda: ms.plot.boxes(four, digits=-1), "digits must be"),
        (lambda: ms.plot.boxes(four, show=["rate"]), "Did you mean 'rates'"),
    ]:
        with pytest.raises(ms.MsmodelsError, match=text):
            call()
