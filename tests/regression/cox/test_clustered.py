"""The baseline of a clustered fit, against R (reference/clustered.R) and arithmetic."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import msmodels as ms
from msmodels.transitions._transition import Place

R = json.loads((Path(__file__).parents[1] / "reference" / "clustered.json").read_text())
ROWS = pd.DataFrame(R["rows"])


def recurrent(rows):
    """A person's records for the two kinds of event overlap."""
    states = {"entry_state": "H", "exit_state": "H", "event": "d == 1"}
    return ms.Lexis(rows, {"t": "a"}, {"t": "b"}, id="id", validate=False, **states)


def fit_of(formula, rows, **options):
    return ms.cox(formula, recurrent(rows), "t", "H", "H", **options).fit("cluster")


def test_without_covariates_it_has_the_robust_errors_of_survfit_at_every_time():
    fit = fit_of("1", ROWS[ROWS.s == "u"], ties="breslow")
    curve = fit.cumulative_hazard({}, R["plain"]["time"])
    assert_allclose(curve.se, R["plain"]["std.chaz"], rtol=1e-7)


@pytest.mark.parametrize("case", R["cases"], ids=lambda c: "{ties}-{weighted}".format(**c))
def test_errors_are_those_of_the_infinitesimal_jackknife(case, tmp_path):
    weights = "w" if case["weighted"] else None
    fit = fit_of("x", ROWS, strata="s", ties=case["ties"], weights=weights)
    fit.save(tmp_path / "fit.msm")
    for one in (fit, ms.load(tmp_path / "fit.msm")):
        curves = one.cumulative_hazard({"x": 1, "s": ["u", "v"]}, R["times"])
        assert_allclose(curves.se, np.sqrt(np.diag(case["cov"])), rtol=1e-5)


def test_covariances_between_times_and_strata_are_close_to_the_jackknife():
    transition = ms.as_transition(fit_of("x", ROWS, strata="s"))
    centre, gradients, blocks = transition.fitted.centre, [], []
    for part in transition._parts(Place()):
        steps = part.baseline
        row = np.pad(1 - centre, (0, steps.estimate.auxiliary))
        passed = (
            np.exp(row @ steps.estimate.params) * np.less_equal.outer(steps.times, R["times"]).T
        )
        gradients.append(passed * steps.jumps @ (row - steps.slopes))
        blocks.append(passed * steps.variance @ passed.T)
    gradient = np.vstack(gradients)
    cov = gradient @ steps.estimate.cov @ gradient.T
    cov[:6, :6] += blocks[0]
    cov[6:, 6:] += blocks[1]
    expected = np.array(R["cases"][1]["cov"])
    scale = np.sqrt(np.outer(np.diag(expected), np.diag(expected)))
    # The first time lies inside the first blocks.
    later = np.ix_(*[np.tile(R["times"], 2) >= 1] * 2)
    assert_allclose((cov / scale)[later], (expected / scale)[later], atol=0.03)


def prone(persons, events):
    """One person in five has so many events in ten years, and the rest have none."""
    rng = np.random.default_rng(1)
    edges = np.sort(rng.uniform(0, 10, (persons // 5, events)), axis=1)
    a, b = np.insert(edges, 0, 0, axis=1).ravel(), np.insert(edges, events, 10, axis=1).ravel()
    busy = pd.DataFrame({"id": np.repeat(range(persons // 5), events + 1), "a": a, "b": b})
    rows = pd.concat([busy, pd.DataFrame({"id": range(persons // 5, persons), "a": 0, "b": 10})])
    return rows.assign(d=rows.b < 10, s="u").reset_index(drop=True)


def test_draws_carry_the_clustering_into_a_prediction():
    model = ms.MultiStateModel({"H": {"H": fit_of("1", prone(500, 8))}})
    prediction = model.predict({"lex_state": "H", "t": 0}, 10, ci=0.95, draws=2000, rng=1)
    # The error of the mean of a count that is 8 with probability 0.2.
    assert_allclose(prediction.expected_transitions().se, 8 * np.sqrt(0.16 / 500), rtol=0.05)


def test_the_file_grows_only_in_proportion_to_the_jumps(tmp_path):
    fit = fit_of("1", prone(5000, 8))
    assert_allclose(fit.cumulative_hazard({}, [10]).se, 8 * np.sqrt(0.16 / 5000), rtol=1e-4)
    fit.save(tmp_path / "fit.msm")
    assert (tmp_path / "fit.msm").stat().st_size < 8000 * 70 * 8


def test_more_strata_than_blocks_each_keep_their_error():
    rows = prone(2000, 8)
    fit = fit_of("1", rows.assign(centre=rows.id % 100), strata="centre")
    curves = fit.cumulative_hazard({"centre": range(100)}, [10])
    assert_allclose(curves.se, 8 * np.sqrt(0.16 / 20), rtol=0.03)


def test_events_as_regular_as_a_clock_leave_no_uncertainty_in_whole_years():
    edges = np.array([[0, i / 31, 1 + i / 31, 2] for i in range(1, 31)])
    rows = pd.DataFrame({"id": np.repeat(range(30), 3), "a": edges[:, :-1].ravel()})
    rows = rows.assign(b=edges[:, 1:].ravel(), d=lambda f: f.b < 2, s="u")
    curve = fit_of("1", rows).cumulative_hazard({}, [0.5, 1, 1.5, 2])
    assert_allclose(curve.se, np.sqrt(0.25 / 30) * np.array([1, 0, 1, 0]), atol=1e-7)


def test_a_level_without_events_leaves_the_others_their_errors():
    rows = prone(100, 3)
    with pytest.warns(ms.MsmodelsWarning, match="no events"):
        fit = fit_of("g", rows.assign(g=np.where(rows.id < 80, "a", "b")))
    assert_allclose(fit.cumulative_hazard({"g": "a"}, [10]).se, 3 * np.sqrt(3 / 16 / 80), rtol=1e-6)


def test_a_stratum_of_one_person_does_not_get_an_error_of_0():
    rows = prone(100, 4)
    fit = fit_of("1", rows.assign(alone=rows.id == 0), strata="alone")
    assert_allclose(fit.cumulative_hazard({"alone": True}, [10]).iloc[0, :2], [4, 2])


@pytest.mark.parametrize("entry", [0, 1])
def test_draws_have_the_sandwich_error_with_few_clusters_and_many_events(entry):
    rng = np.random.default_rng(1)
    rows = pd.DataFrame(rng.normal(size=(2000, 5)), columns=list("abcde"))
    rows = rows.assign(end=rng.exponential(size=2000), centre=np.arange(2000) % 20, to="D")
    lex = ms.Lexis(rows, {"t": 0}, {"t": "end"}, entry_state="H", exit_state="to")
    fit = ms.cox("a + b + c + d + e", lex, "t").fit(groups="centre")
    start = {"lex_state": "H", "t": entry} | dict.fromkeys("abcde", 0)
    model = ms.MultiStateModel({"H": {"D": fit}})
    drawn = model.predict(start, [0.2, 1], ci=0.95, draws=1000, rng=1)
    delta = model.predict(start, [0.2, 1], ci=0.95, variance="delta")
    # 1,000 draws give an error to 2.2%, and a limit to 0.085 errors.
    assert_allclose(drawn.se, delta.se, rtol=0.09)
    assert (abs(drawn.lower - delta.lower) < 0.4 * delta.se).all(axis=None)
    assert (abs(drawn.upper - delta.upper) < 0.4 * delta.se).all(axis=None)
