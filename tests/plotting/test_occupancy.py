import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import msmodels as ms
from tests.plotting.reading import band_at, legend, legend_colors

TIMES = np.arange(11.0)


def decay(rate, times=TIMES):
    return ms.MultiStateModel({"Alive": {"Dead": rate}}).predict("Alive", times)


def test_stack_follows_the_order_and_colours(four, ax):
    result = ms.occupancy(four, times=[0, 3, 4.5])
    order, colors = ["Ill", "Well", "Dead"], ["red", "blue", "black"]
    assert result.plot(order=order, colors=colors, line_above="Well", ax=ax) is ax
    layers = [band_at(layer, 4.5) for layer in ax.collections]
    assert_allclose(layers, [(0, 0.5), (0.5, 0.75), (0.75, 1)])
    assert_allclose(ax.lines[0].get_ydata(), [1, 1, 0.75])
    assert legend_colors(ax) == {"Dead": "#000000", "Well": "#0000ff", "Ill": "#ff0000"}


def test_aalen_johansen_steps_at_the_events_between_its_times(four, ax):
    # Of four persons, one falls ill at 2 and one dies at 4.
    ms.aalen_johansen(four, times=[1, 4.5]).plot(order="Dead", ax=ax)
    assert_allclose(ax.lines[0].get_xydata(), [(1, 0), (2, 0), (4, 0.25), (4.5, 0.25)])


def test_aalen_johansen_is_steps_with_bands_in_a_panel_per_group(cohort):
    result = ms.aalen_johansen(cohort, times=[0, 2, 5], by="sex")
    axes = ms.plot.occupancy(result, order="Ill")
    assert [ax.get_title("left") for ax in axes] == ["sex = F", "sex = M"]
    for ax, sex in zip(axes, "FM", strict=True):
        (line,), (band,) = ax.lines, ax.collections
        assert line.get_drawstyle() == "steps-post"
        at_two = line.get_ydata()[line.get_xdata() == 2]
        assert_allclose(at_two, result.prob.loc[(sex, 2), "Ill"])
        limits = [table.loc[(sex, 2), "Ill"] for table in (result.lower, result.upper)]
        assert_allclose(band_at(band, 2), limits)
    assert axes[0].get_ylim() == axes[1].get_ylim()
    assert not ms.plot.occupancy(result, intervals=False)[0].collections


def test_models_overlay_as_lines_or_outlines():
    results = {"slow": decay(0.1), "fast": decay(0.2)}
    lines = ms.plot.occupancy(results)
    assert legend(lines) == ["Alive", "Dead", "slow", "fast"]
    assert_allclose(lines.lines[2].get_ydata(), np.exp(-0.2 * TIMES), atol=1e-5)
    assert lines.lines[0].get_color() == lines.lines[2].get_color()
    assert lines.lines[0].get_linestyle() != lines.lines[2].get_linestyle()
    outlines = ms.plot.occupancy(results, "outlines", order=["Dead", "Alive"], colors=["k", "r"])
    assert [line.get_color() for line in outlines.lines] == ["k", "r"]
    assert_allclose(outlines.lines[0].get_ydata(), 1 - np.exp(-0.1 * TIMES), atol=1e-5)
    assert [text.get_text() for text in outlines.texts] == ["Dead", "Alive"]


def test_groups_and_states_are_matched_by_label(four):
    everyone, men = (ms.occupancy(x, [0, 3], by="sex") for x in (four, four.query("sex == 'M'")))
    axes = ms.plot.occupancy({"men": men, "all": everyone}, order="Ill")
    lines = {ax.get_title("left"): [line.get_ydata().tolist() for line in ax.lines] for ax in axes}
    assert lines == {"sex = M": [[0.5, 0.5]] * 2, "sex = F": [[0, 0.5]]}
    other = ms.plot.occupancy({"a": decay(0.1), "b": ms.occupancy(four, [0, 4])}, order="Ill")
    assert np.isnan(other.lines[0].get_ydata()).all()


def test_an_endless_time_is_left_off():
    assert decay(0.1, [0, 5, np.inf]).plot().get_xlim() == (0, 5)


def test_bad_input_is_refused_by_name(four):
    plain, grouped = ms.occupancy(four, [0, 3]), ms.occupancy(four, [0, 3], by="sex")
    for call, text in [
        (lambda: ms.plot.occupancy(plain.prob), "Give an Occupancy"),
        (lambda: plain.plot("stack"), "Did you mean 'stacked'"),
        (lambda: plain.plot(order=["well"]), "Did you mean 'Well'"),
        (lambda: plain.plot(order=["Ill", "Ill"]), "each only once"),
        (lambda: plain.plot(colors=["red"]), "one colour for each state"),
        (lambda: plain.plot(colors={"Ill": "reddish"}), "'reddish'"),
        (lambda: plain.plot(labels={"ill": "Sick"}), "Did you mean 'Ill'"),
        (lambda: plain.plot("lines", line_above="Ill"), "needs a stack"),
        (lambda: grouped.plot(ax=Figure().subplots()), "has 2 panel"),
        (lambda: ms.plot.occupancy({1: plain, 2: plain}, "stacked"), "hide each other"),
        (lambda: ms.plot.occupancy({1: plain, 2: grouped}), "grouped differently"),
        (lambda: ms.occupancy(four, 3).plot(), "at least two finite times"),
    ]:
        with pytest.raises(ms.MsmodelsError, match=text):
            call()


@pytest.mark.parametrize("kind", ["stacked", "outlines"])
def test_a_stack_shows_the_limits_of_its_layers(kind):
    people = {"t": [1, 1, 1, 9, 9], "end": ["Ill", "Dead", "Dead", "Well", "Well"]}
    states = {"entry_state": "Well", "exit_state": "end", "states": ["Well", "Ill", "Dead"]}
    curve = ms.aalen_johansen(ms.Lexis(people, {"time": 0}, {"time": "t"}, **states), [2, 8])

    def bars(**options):
        drawn = ms.plot.occupancy(curve, kind, **options).collections
        return [c.get_segments()[0][:, 1] for c in drawn if hasattr(c, "get_segments")]

    well, ill, dead = np.array([curve.lower.iloc[0], curve.upper.iloc[0]]).T
    np.testing.assert_allclose(bars(), [well, 0.4 + ill, 1 - dead])
    assert bars(intervals=False) == []


def numbers_at_risk(ax):
    return " ".join(text.get_text() for text in ax.texts).removeprefix("Number at risk ")


def test_numbers_at_risk_stand_under_the_axis_for_each_state(four):
    # Person 1 falls ill at 2 and dies at 5, person 2 dies at 4, and person 4 is ill throughout.
    observed = ms.aalen_johansen(four.split(Age=1), [0, 5])
    ax = observed.plot(order=["Dead"], at_risk=[0, 2, 3, 5], labels={"Well": "Fit"})
    assert numbers_at_risk(ax) == "Fit 3 3 2 1 Ill 1 1 2 2"
    assert ax.get_xticks().tolist() == [0, 2, 3, 5]
    pooled = observed.relabel({"Well": "Alive", "Ill": "Alive"})
    assert numbers_at_risk(pooled.plot(at_risk=[0, 5])) == "Alive 4 3"
    predicted = ms.MultiStateModel({"Well": {"Dead": 0.1}}).predict("Well", [0, 5])
    ax = ms.plot.occupancy({"Model": predicted, "Seen": observed}, at_risk=[0])
    assert numbers_at_risk(ax) == "Well 3 Ill 1"
    with pytest.raises(ms.MsmodelsError, match="has numbers at risk"):
        predicted.plot(at_risk=True)


def test_numbers_at_risk_are_by_group_and_leave_out_twins(cohort):
    model = ms.MultiStateModel({"Well": {"Ill": 0.1, "Dead": 0.1}, "Ill": {"Dead": 0.1}})
    axes = ms.check_occupancy(model, cohort, [0, 5], by="sex", twins=True, n=1, rng=1).plot(
        at_risk=[0]
    )
    persons = cohort.data.groupby("sex", observed=True).lex_id.nunique()
    assert [numbers_at_risk(ax) for ax in axes] == [f"Well {n} Ill 0" for n in persons]
