"""What every figure promises."""

import io
from itertools import combinations

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_hex, to_rgb
from matplotlib.figure import Figure
from matplotlib.text import Text

import msmodels as ms
from msmodels.plotting._style import PALETTE, assign_colors
from tests.plotting.reading import legend_colors

# Not valid as mathematics, and hidden from a legend by its first character.
ODD = r"_$\no^^such$ <b>"


def comparison(lex):
    models = (ms.MultiStateModel({ODD: {"Dead": rate}}) for rate in (0.1, 0.2))
    return ms.compare_scenarios({f"{ODD}{i}": (m, ODD) for i, m in enumerate(models)}, [0, 1])


def constant(lex):
    return [ms.poisson("1", lex, *move).fit() for move in MOVES]


def net_survival(lex):
    population = pd.DataFrame({"Age": [0], "rate": [0.01]})
    return ms.net_survival(lex.assign(group=[ODD] * len(lex)), population, [0, 3], by="group")


def life_table():
    rows = [(*move, age, 0.02) for move in MOVES for age in (0, 50)]
    rates = pd.DataFrame(rows, columns=["from_state", "to_state", "age", "rate"])
    return ms.life_table(rates, "age", start="Well")


def projection():
    model = ms.MultiStateModel({"Well": {ODD: 0.1, "Dead": 0.1}, ODD: {"Dead": 0.2}})
    start = {"lex_state": "Well", "Age": 30, "Per": 2000}
    return ms.Population(model).project(start, [2000, 2010], bands={"Age": 10})


MOVES = [("Well", ODD), ("Well", "Dead"), (ODD, "Dead")]
FIGURES = {
    "calibration": lambda lex, ax: ms.check_calibration(constant(lex), lex, 3, ODD, 1).plot(ax=ax),
    "cumulative_hazard": lambda lex, ax: ms.plot.cumulative_hazard(
        ms.nelson_aalen(lex).transitions[ODD]["Dead"], at_risk=True, ax=ax
    ),
    "forest": lambda lex, ax: ms.plot.forest(ms.poisson("lex_state", lex).fit(), ax=ax),
    "life_table": lambda lex, ax: ms.plot.life_table(life_table(), ax=ax),
    "projection": lambda lex, ax: ms.plot.projection(projection(), ax=ax),
    "pyramid": lambda lex, ax: ms.plot.pyramid(projection(), 2010, ax=ax),
    "scores": lambda lex, ax: ms.plot.scores(
        ms.evaluate({ODD: constant(lex)}, lex, 3), "brier", states=ODD, ax=ax
    ),
    "survival": lambda lex, ax: ms.plot.survival(net_survival(lex), ax=ax),
    "boxes": lambda lex, ax: ms.plot.boxes(lex, ax=ax),
    "contrasts": lambda lex, ax: ms.plot.contrasts(comparison(lex), ax=ax),
    "lexis_diagram": lambda lex, ax: ms.plot.lexis_diagram(lex, ax=ax),
    "occupancy": lambda lex, ax: ms.plot.occupancy(ms.occupancy(lex, [0, 3]), ax=ax),
    "rates": lambda lex, ax: ms.plot.rates(ms.rates(lex, {"Age": 10}), ax=ax),
    "residuals": lambda lex, ax: ms.plot.residuals(
        ms.poisson("lex_state", lex).fit(), "dfbeta", terms="lex_state", ax=ax
    ),
    "sequences": lambda lex, ax: ms.plot.sequences(lex, ax=ax),
    "terms": lambda lex, ax: ms.plot.terms(ms.poisson("lex_state", lex).fit(), ax=ax),
}


@pytest.mark.parametrize("name", ms.plot.__all__)
def test_draws_on_the_given_axes_alone_with_labels_as_text(name, four):
    lex = four.relabel({"Ill": ODD})
    settings, data = dict(matplotlib.rcParams), lex.data.copy()
    figure = Figure(figsize=(5, 4))
    ax = figure.subplots()
    assert FIGURES[name](lex, ax) is ax
    figure.savefig(io.BytesIO(), format="svg")
    assert any(ODD in text.get_text().replace("\n", " ") for text in figure.findobj(Text))
    assert dict(matplotlib.rcParams) == settings and lex.data.equals(data)
    assert not plt.get_fignums() and figure.get_size_inches().tolist() == [5, 4]


def test_a_state_has_one_colour_in_every_figure(four):
    model = ms.MultiStateModel({"Ill": {"Dead": 0.2}, "Well": {"Dead": 0.1, "Ill": 0.1}})
    colors = legend_colors(ms.plot.lexis_diagram(four))
    assert len(set(colors.values())) == 3
    for ax in (
        ms.plot.sequences(four),
        ms.plot.sequences(ms.paths(four.query("age == 80"))),
        ms.plot.sequences(four, "lives"),
        ms.occupancy(four, [0, 3]).plot(order=["Well", "Dead"]),
        model.predict("Well", [0, 3]).plot("lines"),
    ):
        assert legend_colors(ax).items() <= colors.items()
    edges = [to_hex(box.get_edgecolor()) for box in ms.plot.boxes(model).patches[:3]]
    assert edges == [colors[state] for state in model.states]
    assert legend_colors(ms.plot.rates(ms.rates(four, by="sex")))["Well → Ill"] == colors["Ill"]


@pytest.mark.parametrize(
    "seen",
    [
        np.eye(3),
        # Without red cones, and without green: each loses the difference of red from green.
        [[0.11238, 0.88762, 0], [0.11238, 0.88762, 0], [0.00401, -0.00401, 1]],
        [[0.29275, 0.70725, 0], [0.29275, 0.70725, 0], [-0.02234, 0.02234, 1]],
    ],
)
def test_colours_stay_apart_for_the_colour_blind(seen):
    def distance(a, b):
        linear = np.array([to_rgb(a), to_rgb(b)]) ** 2.2 @ np.transpose(seen)
        return np.linalg.norm(np.diff(linear.clip(0) ** (1 / 2.2), axis=0))

    assert min(distance(a, b) for a, b in combinations(PALETTE, 2)) > 0.15
    # The same bar fails matplotlib's default colours.
    assert seen[0][0] == 1 or min(distance(*p) for p in combinations(plt.cm.tab10.colors, 2)) < 0.15


def test_colours_do_not_repeat():
    assert len(set(assign_colors(range(40), None, "state").values())) == 40
