"""Models of every kind that can be saved, on small synthetic data with known answers.

``python -m tests.storage.make_files FOLDER`` writes them. The files in ``version_1`` and
``version_2`` came from it and must never be written again: they stand for those that users have.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import msmodels as ms

GROUPS = pd.DataFrame({"g": list("aabb"), "d": [1, 0, 1, 1], "t": [2, 3, 1, 3], "k": 2.0})
DELAYED = pd.DataFrame(
    {
        "t0": [0, 0, 0, 2, 3, 4],
        "t": [2, 3, 6, 5, 7, 8],
        "d": [1, 1, 0, 1, 1, 0],
        "x": [1, 0, 1, 1, 1, 0],
    }
)
DOUBLED = pd.DataFrame({"g": list("aaaabbbb"), "t": [1.0, 2, 4, 8, 2, 4, 8, 16], "d": 1})


def by_age(deaths):
    """One hundred years at each age."""
    ages = np.repeat([40.0, 50, 60, 70, 80], deaths)
    return pd.DataFrame({"age": ages, "t": 100 / np.repeat(deaths, deaths), "d": 1})


def records(data, to="D"):
    return ms.Lexis(
        data,
        entry={"time": "t0" if "t0" in data else 0},
        exit={"time": "t"},
        entry_state="H",
        exit_state=np.where(data.d == 1, to, "H"),
    )


def tenth(frame):
    return 0.1 * frame["x"]


def older(age):
    return age > 65


FUNCTIONS = {"tenth": tenth, "older": older}


def poisson():
    return ms.poisson("g", records(GROUPS), offset="log(k)").fit()


def cox():
    return ms.cox("x", records(DELAYED), "time").fit()


def clustered():
    return ms.cox("x", records(DELAYED), "time").fit("cluster")


def parametric():
    return ms.parametric("lognormal", "g", records(DOUBLED), "time").fit()


def given():
    hazards = ms.hazards
    table = pd.DataFrame({"time": [0, 1, 0, 1], "g": list("aabb"), "rate": [1, 2, 3, 4]})
    exits = {
        "number": 0.1,
        "constant": hazards.Constant(0.2),
        "weibull": hazards.Weibull(2, 10, "time"),
        "gompertz": hazards.Gompertz(0.01, 0.5),
        "piecewise": hazards.Piecewise([0, 1], [0.1, 0.3], "time"),
        "steps": hazards.Cumulative([1, 2, 9], [0.25, 0.75, 0.8], "time"),
        "lines": hazards.Cumulative([0, 10], [0, 0.5], "time", interpolate=True),
        "table": hazards.RateTable(table, "time", "g", per=100),
        "function": tenth,
        "sum": hazards.Weibull(2, 10, "time") * 3 + 0.1,
    }
    return ms.MultiStateModel({"H": exits})


def fits():
    doubling, bent = by_age([1, 2, 4, 8, 16]), by_age([1, 3, 4, 9, 20])
    exits = {
        "ns": ms.poisson("Ns(age, knots=[40, 60, 80])", records(bent, "ns")).fit(),
        "ps": ms.poisson("Ps(age)", records(doubling, "ps")).fit(),
        "patsy": ms.poisson("cr(age, df=3) - 1", records(doubling, "patsy")).fit(),
        "own": ms.poisson("older(age)", records(bent, "own")).fit(),
        "additive": ms.poisson("g", records(GROUPS, "additive"), link="identity").fit(),
        "cox": ms.cox("x", records(DELAYED, "cox"), "time").fit(),
        "observed": ms.nelson_aalen(records(DOUBLED, "observed"), "time", by="g"),
    }
    return ms.MultiStateModel({"H": exits})


def from_statsmodels():
    import statsmodels.api as sm

    family, groups = sm.families.Poisson(), GROUPS.astype({"g": pd.CategoricalDtype(list("abc"))})
    doubling = by_age([1, 2, 4, 8, 16])
    glm = sm.GLM.from_formula("d ~ g", groups, family=family, exposure=groups.t).fit()
    identity = sm.families.Poisson(sm.families.links.Identity())
    additive = sm.GLM.from_formula("I(d / t) ~ g", GROUPS, family=identity, var_weights=GROUPS.t)
    plain = sm.GLM(doubling.d, sm.add_constant(doubling[["age"]]), family, exposure=doubling.t)
    ages = pd.DataFrame({"age": np.repeat([40.0, 50, 60, 70, 80], 2)})
    deaths = np.array([0, 2, 1, 3, 3, 5, 7, 9, 15, 17])
    smoother = sm.gam.BSplines(ages, df=[4], degree=[3])
    gam = sm.GLMGam(deaths, np.ones((10, 1)), smoother, family=family, exposure=np.full(10, 100))
    phreg = sm.PHReg.from_formula("t ~ x", DELAYED, status="d", entry=DELAYED.t0 + 1e-4)
    exits = {
        "glm": ms.as_transition(glm, offset="x") * ms.as_transition(glm, offset=0),
        "identity": additive.fit(),
        "plain": ms.as_transition(plain.fit(), offset=np.log(3)),
        "gam": gam.fit(),
        "phreg": ms.as_transition(phreg.fit(), "time"),
    }
    return ms.MultiStateModel({"H": exits}, ["time"])


def from_lifelines():
    import lifelines

    time, one = DOUBLED.t, DOUBLED[DOUBLED.g == "a"].t
    fitters = {
        "km": lifelines.KaplanMeierFitter().fit(time),
        "bands": lifelines.PiecewiseExponentialFitter([3]).fit(time),
        "spline": lifelines.SplineFitter([1, 8]).fit(one),
        "exponential": lifelines.ExponentialFitter().fit(time),
        "weibull": lifelines.WeibullAFTFitter().fit(DOUBLED, "t", "d", formula="g"),
        "lognormal": lifelines.LogNormalAFTFitter().fit(
            DOUBLED, "t", "d", formula="g", robust=True
        ),
    }
    return ms.MultiStateModel({"H": {k: ms.as_transition(v, "time") for k, v in fitters.items()}})


def combined():
    health = ms.MultiStateModel({"H": {"D": 0.1}})
    programme = ms.MultiStateModel({"out": {"in": 0.3}}, {"stay": "in"}, counts={"n": "in"})
    return ms.combine({"health": health, "programme": programme}, stop={"health": "D"})


def panel():
    visits = {"id": np.repeat(range(4), 2), "t": [0, 2, 0, 3, 0, 1, 0, 3], "s": list("HDHHHDHE")}
    return ms.panel("1", visits, "id", "t", "s", [("H", "D"), ("H", "E")], exact=["D", "E"]).fit()


def later_fits():
    cells = {"time": [0.5, 1.5], "d": [10, 40], "t": [100, 200]}
    exits = {
        "grouped": ms.poisson("time", cells, events="d", exposure="t", timescales="time").fit(),
        "joint": ms.poisson(
            "lex_transition",
            records(GROUPS, np.array(["joint", "", "other", "joint"])),
            transitions=[("H", "other"), ("H", "joint")],
        ).fit(),
        "E": panel().transitions["H"]["E"],
        "ratio": ms.hazards.Constant(0.1) * ms.hazards.Ratio(2, 1, 4),
    }
    return ms.MultiStateModel({"H": exits})


def _against(role):
    """1 event in 5 years in group a, and 2 in 4 in group b."""
    lex = ms.Lexis(GROUPS, {"time": 0}, {"time": "t"}, None, "H", np.where(GROUPS.d, "D", "H"))
    return ms.poisson("g", lex, **{role: {"g": ["a", "b"], "rate": [0.1, 0.2]}}).fit()


def smr():
    return _against("offset")


def excess():
    return ms.MultiStateModel({"H": {"Disease": _against("background").excess}})


def population():
    model = ms.MultiStateModel.from_rates({"Age": [0], "events": 4, "exposure": 200}, "Age")
    immigrants = {"lex_state": "Alive", "Age": 30, "Per": 2005, "g": "b"}
    return ms.Population(model, 0.05, inherit="g", immigrants=immigrants)


#: The first format that could hold them, if not 1.
SINCE = {population: 2, smr: 2, excess: 2, panel: 2, later_fits: 2}
MAKERS = [
    poisson,
    cox,
    clustered,
    parametric,
    given,
    fits,
    from_statsmodels,
    from_lifelines,
    combined,
    smr,
    excess,
    panel,
    later_fits,
    population,
]


def make(maker):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the libraries' remarks on such small data
        return maker()


if __name__ == "__main__":
    for maker in MAKERS:
        make(maker).save(Path(sys.argv[1], f"{maker.__name__}.msm"))
