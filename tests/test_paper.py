"""Every analysis and figure of the simLexis vignette, in its order and with its numbers.

B. Carstensen (2022), "Simulation of multistate models with multiple timescales: simLexis in the
Epi package", version 2.6. Printed numbers must agree to their last digit, and simulated counts
within four standard errors.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import msmodels as ms

REST = "I(Per - 2000) + C(sex, Treatment('M'))"
STATES = ["DM", "Ins", "Dead", "Dead(Ins)"]
STACK = ["DM", "Ins", "Dead(Ins)", "Dead"]
START = pd.DataFrame({"lex_state": "DM", "Per": 1995, "Age": 60, "DMdur": 5, "sex": ["M", "F"]})
TIMES = np.linspace(0, 11, 56)
LIVES, PAPER_LIVES = 50_000, 5000


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def knots(diabetes_split):
    wanted = {
        "ai": ("Age", "Ins"),
        "ad": ("Age", "Dead"),
        "di": ("DMdur", "Ins"),
        "dd": ("DMdur", "Dead"),
        "ti": ("tIns", "Dead(Ins)"),
    }
    return {
        name: ms.event_knots(diabetes_split, clock, 5, to_state=state)
        for name, (clock, state) in wanted.items()
    }


@pytest.fixture(scope="module")
def fits(diabetes_split, knots):
    lex = diabetes_split
    insulin = "Ns(Age, knots=knots['ai']) + Ns(DMdur, knots=knots['di'])"
    death = "Ns(Age, knots=knots['ad']) + Ns(DMdur, knots=knots['dd'])"
    cox = "Ns(Age - DMdur, knots=knots['ad']) + I(lex_state == 'Ins')"
    return {
        "DM.Ins": ms.poisson(f"{insulin} + {REST}", lex, "DM", "Ins").fit(),
        "DM.Dead": ms.poisson(f"{death} + {REST}", lex, "DM", "Dead").fit(),
        "Ins.Dead": ms.poisson(f"{death} + Ns(tIns, knots=knots['ti']) + {REST}", lex, "Ins").fit(),
        "All.Dead": ms.poisson(f"{death} + lex_state + {REST}", lex).fit(),
        "Cox.Dead": ms.cox(f"{cox} + {REST}", lex, "DMdur").fit(),
    }


@pytest.fixture(scope="module")
def models(fits):
    def model(dead, ins_dead):
        with pytest.warns(ms.MsmodelsWarning, match="events in continuous time"):
            return ms.MultiStateModel(
                {"DM": {"Ins": fits["DM.Ins"], "Dead": dead}, "Ins": {"Dead(Ins)": ins_dead}}
            )

    return {
        "Separate": model(fits["DM.Dead"], fits["Ins.Dead"]),
        "Proportional": model(fits["All.Dead"], fits["All.Dead"]),
        "Cox": model(fits["Cox.Dead"], fits["Cox.Dead"]),
    }


@pytest.fixture(scope="module")
def lives(models):
    def simulate(name):
        return models[name].simulate(START, horizon=12, n=LIVES, rng=1)

    # The paper's lives reach 17 years of diabetes; the register's reach 15.
    with pytest.warns(ms.MsmodelsWarning, match="past DMdur = 14.99"):
        cox = simulate("Cox")
    return {"Separate": simulate("Separate"), "Proportional": simulate("Proportional"), "Cox": cox}


def assert_same_shares(counts, paper_counts):
    ours, theirs = np.asarray(counts) / LIVES, np.asarray(paper_counts) / PAPER_LIVES
    se = np.sqrt(ours * (1 - ours) * (1 / LIVES + 1 / PAPER_LIVES))
    assert np.all(np.abs(ours - theirs) <= 4 * se), (ours, theirs)


def test_the_follow_up(diabetes):
    table = diabetes.summary()
    assert table[[*STATES, "records", "events", "persons"]].to_numpy().tolist() == [
        [6157, 1694, 2048, 0, 9899, 3742, 9899],
        [0, 1340, 0, 451, 1791, 451, 1791],
        [6157, 3034, 2048, 451, 11690, 4193, 9996],
    ]
    assert_allclose(table.risk_time, [45885.49, 8387.77, 54273.27], rtol=0, atol=0.005)


def test_figure_1_1_boxes(diabetes):
    corners = {"DM": (20, 80), "Ins": (20, 20), "Dead": (80, 80), "Dead(Ins)": (80, 20)}
    ax = ms.plot.boxes(diabetes, corners, per=1000)
    written = " ".join(text.get_text() for text in ax.texts)
    rates = [1694 / 45.88549, 2048 / 45.88549, 451 / 8.38777]
    for number in ["45,885.5", "8,387.8", "1,694", "2,048", "451", "9,899", "6,157", "1,340"]:
        assert number in written
    assert all(f"({rate:.1f})" in written for rate in rates)


def test_the_split(diabetes_split):
    assert diabetes_split.summary().records.tolist() == [188728, 35158, 223886]
    person = diabetes_split.query("lex_id == 96").data  # R counts from 1
    assert person.lex_dur.round(2).tolist() == [0.25] * 8 + [0.18, 0.07, 0.25, 0.25, 0.25, 0.01]
    assert person.tIns.dropna().round(2).tolist() == [0, 0.07, 0.32, 0.57, 0.82]
    assert person.lex_next.tolist() == ["DM"] * 8 + ["Ins"] * 5 + ["Dead(Ins)"]


def test_the_knots(knots):
    ages = [knots["ai"], knots["ad"]]
    printed = [
        [23.23751, 48.82218, 58.63244, 67.79028, 78.88542],
        [61.91951, 72.52731, 78.43121, 83.32348, 90.15195],
    ]
    assert_allclose(ages, printed, rtol=0, atol=5e-6)
    durations = [knots["di"], knots["dd"], knots["ti"]]
    printed = [
        [0, 0.06570842, 0.45448323, 3.28761123, 6.63764545],
        [0, 0.7687885, 2.1327858, 4.0465435, 6.5232033],
        [0, 0.3093771, 1.1307324, 2.5489391, 4.9117043],
    ]
    assert_allclose(durations, printed, rtol=0, atol=5e-8)


def test_the_rate_of_starting_insulin(fits):
    age = [0.23411761, 0.23166177, 0.02835009, 0.38067392]
    duration = [0.04462625, 0.22388988, 0.03379141, 0.47100646]
    printed = [1.37516630, *age, *duration, 0.97381513, 0.73757407]
    # The paper prints this fit twice, and the two differ by 1e-8.
    assert_allclose(fits["DM.Ins"].rate_ratios().estimate, printed, rtol=0, atol=2e-8)


def test_proportional_mortality(fits):
    printed = [
        [0.057, 0.049, 0.065],
        [4.101, 3.462, 4.858],
        [4.661, 4.064, 5.346],
        [15.434, 13.548, 17.583],
        [7.509, 6.695, 8.421],
        [0.466, 0.384, 0.565],
        [0.642, 0.563, 0.731],
        [0.229, 0.165, 0.318],
        [0.796, 0.713, 0.888],
        [2.168, 1.947, 2.415],
        [0.965, 0.954, 0.977],
        [0.665, 0.614, 0.721],
    ]
    ratios = fits["All.Dead"].rate_ratios()
    assert_allclose(ratios.estimate, np.array(printed)[:, 0], rtol=0, atol=5e-4)
    # glm takes its errors from the last step but one, which moves its limits by parts in 1e5.
    assert_allclose(ratios[["lower", "upper"]], np.array(printed)[:, 1:], rtol=1e-5, atol=5e-4)


def test_the_test_of_proportionality(fits, diabetes_split):
    assert (round(fits["Ins.Dead"].deviance, 3), fits["Ins.Dead"].df_resid) == (4211.735, 35143)
    assert (round(fits["All.Dead"].deviance, 2), fits["All.Dead"].df_resid) == (24705.70, 223874)
    assert round(ms.poisson("1", diabetes_split, "Ins").fit().deviance, 3) == 4867.127
    assert round(ms.poisson("1", diabetes_split).fit().deviance, 2) == 27415.21
    test = ms.lr_test(fits["All.Dead"], [fits["DM.Dead"], fits["Ins.Dead"]])
    assert (round(test["statistic"], 3), test["df"], round(test["pvalue"], 3)) == (81.154, 14, 0)


def test_figure_1_2_mortality(fits):
    grid = [[40, 50, 60, 70], [np.inf, 0, 2, 5], np.linspace(0, 12, 49)]
    new = pd.MultiIndex.from_product(grid, names=["onset", "insulin", "DMdur"]).to_frame(False)
    new = new.assign(Age=new.onset + new.DMdur, Per=1995 + new.DMdur, tIns=new.DMdur - new.insulin)
    new = new.assign(sex="M", lex_state=np.where(new.insulin < np.inf, "Ins", "DM"))
    new = new.query("lex_state == 'DM' or tIns >= 0")
    both = {"Separate": [fits["DM.Dead"], fits["Ins.Dead"]], "Proportional": fits["All.Dead"]}
    ax = ms.plot.rates(both, new, "Age", by=["onset", "insulin"], per=1000)
    assert sum(len(line.get_xdata()) > 1 for line in ax.lines) == 2 * 4 * 4

    # "Under-estimated for short duration of insulin and over-estimated for long duration."
    man = new.query("onset == 70 and insulin == 2")
    ratio = fits["All.Dead"].predict_rate(man) / fits["Ins.Dead"].predict_rate(man)
    assert ratio.estimate.iloc[0] < 1 < ratio.estimate.iloc[-1]


def test_the_cox_model(fits):
    printed = [
        [4.172, 3.535, 4.923],
        [4.502, 3.824, 5.301],
        [16.077, 14.087, 18.348],
        [7.479, 6.501, 8.605],
        [2.170, 1.948, 2.418],
        [0.965, 0.954, 0.977],
        [0.667, 0.616, 0.723],
    ]
    ratios = fits["Cox.Dead"].rate_ratios()[["estimate", "lower", "upper"]]
    assert_allclose(ratios, printed, rtol=0, atol=5e-4)


@pytest.mark.parametrize(
    ("name", "sex", "final_states", "years"),
    [
        ("Separate", "M", [1438, 1363, 1514, 685], [36620.95, 10935.47]),
        ("Separate", "F", [2186, 1321, 1125, 368], [42181.63, 9535.20]),
        ("Proportional", "M", [1633, 1135, 1383, 849], [37674.18, 9807.38]),
        ("Proportional", "F", [2285, 1191, 1020, 504], [42892.52, 8833.70]),
        ("Cox", "M", [1714, 1348, 1247, 691], [37280.04, 9990.38]),
        ("Cox", "F", [2332, 1313, 966, 389], [42168.20, 9083.14]),
    ],
)
def test_the_simulated_follow_up(lives, name, sex, final_states, years):
    table = lives[name].summary(by="sex").loc[sex]
    cells = [("DM", "DM"), ("Ins", "Ins"), ("DM", "Dead"), ("Ins", "Dead(Ins)")]
    assert_same_shares([table.loc[cell] for cell in cells], final_states)

    records = lives[name].data.query("sex == @sex")
    for state, printed in zip(["DM", "Ins"], years, strict=True):
        stays = records.lex_dur[records.lex_state == state]
        mean = table.risk_time[state] / LIVES
        se = np.sqrt(((stays**2).sum() / LIVES - mean**2) * (1 / LIVES + 1 / PAPER_LIVES))
        assert abs(mean - printed / PAPER_LIVES) < 4 * se


def test_persons_in_each_state(lives):
    counts = ms.occupancy(lives["Separate"].query("sex == 'M'"), 1995 + TIMES, "Per").counts
    printed = [[5000, 0, 0, 0], [4621, 226, 148, 5], [4322, 386, 275, 17]]
    assert_same_shares(counts[STATES].iloc[[0, 5, 9]], printed)


@pytest.mark.parametrize(("clock", "origin"), [("Per", 1995), ("Age", 60)])
def test_figures_1_3_to_1_5_stacked_probabilities(lives, diabetes_reference, clock, origin):
    shares = ms.occupancy(lives["Separate"], origin + TIMES, clock, by="sex")
    colors = ["limegreen", "orange", "navajowhite", "palegreen"]
    panels = shares.plot(
        order=STACK, line_above="Ins", colors=dict(zip(STACK, colors, strict=True))
    )
    for sex, ax in zip("FM", panels, strict=True):
        solved = diabetes_reference["occupancy"]["separate"][sex]
        times = origin + np.array(solved["time"][:4])
        alive = np.add(solved["prob"]["DM"], solved["prob"]["Ins"])[:4]
        survival = max(ax.lines, key=lambda line: line.get_linewidth())
        drawn = np.interp(times, *survival.get_data())
        assert np.all(np.abs(drawn - alive) < 4 * np.sqrt(alive * (1 - alive) / LIVES))


def test_figure_1_6_three_models(lives):
    shares = {name: ms.occupancy(one, 60 + TIMES, "Age", by="sex") for name, one in lives.items()}
    for ax in ms.plot.occupancy(shares, "outlines", order=STACK):
        assert sum(len(line.get_xdata()) == len(TIMES) for line in ax.lines) == 3 * 3

    # Proportional rates leave too many alive without insulin, and too few dead without it.
    for name in ["Proportional", "Cox"]:
        excess = (shares[name].prob - shares["Separate"].prob).xs(71, level="time")
        assert (excess["DM"] > 0).all() and (excess["Dead"] < 0).all()

    # The Cox curve has a bump, from a death in a small risk set.
    def steepest_fall(name):
        return -shares[name].prob.loc["M", ["DM", "Ins"]].sum(axis=1).diff().min()

    assert steepest_fall("Cox") > 3 * steepest_fall("Proportional")
