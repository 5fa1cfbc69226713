"""Observed against expected prevalence at the visits of a panel."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

import msmodels as ms
from tests.regression.panel.visits import CODES, generator, panel, survey


@pytest.fixture(scope="module")
def fit():
    return panel("1", survey(), weights="w").fit()


def test_shares_by_arithmetic(fit):
    table = ms.check_prevalence(fit, [3], by="g").to_frame().query("state == 'I'")
    visits, q = survey(), generator(np.exp(fit.params))
    visits["first"] = 1 * (visits.groupby("id").s.transform("first") == "I")
    visits = visits.query("t > 0 and s != 'D'")
    p = np.array([linalg.expm(q * v.t)[v.first] for v in visits.itertuples()])
    visits = visits.assign(expected=p[:, 1] / (1 - p[:, 2]), observed=visits.s == "I")
    cells = visits.groupby(["g", visits.t >= 3])
    for (_, rows), row in zip(cells, table.itertuples(), strict=True):
        means = np.average(rows[["t", "observed", "expected"]].astype(float), 0, rows.w)
        assert_allclose([row.time, row.observed, row.expected], means, rtol=1e-8)
        errors = (rows.w * (rows.observed - means[1])).groupby(rows.id).sum()
        assert row.se == pytest.approx(np.linalg.norm(errors) / rows.w.sum())
        assert row.visits == pytest.approx(len(rows)) and row.time in row.band
        assert row.lower < row.observed < row.upper


def test_the_right_model_fits_and_one_without_age_does_not():
    visits = survey(2500)
    visits.loc[(visits.t > 0) & (visits.s != "D") & (visits.id % 4 == 0), "s"] = "alive"

    def worst(formula):
        fit = panel(formula, visits, censored=CODES, timescales="age").fit()
        table = ms.check_prevalence(fit, [63, 70, 77], timescale="age").to_frame()
        return ((table.observed - table.expected) / table.se).abs().max()

    assert worst("age + g") < 3 < 5 < worst("g")


def test_one_transient_state_is_checked_from_visit_to_visit():
    visits = {"id": [1, 1, 1, 2, 2, 2, 3, 3], "t": [0, 1, 2] * 2 + [0, 1], "s": list("HHDHHHHD")}
    check = ms.check_prevalence(panel("1", visits, [("H", "D")], ()).fit())
    dead = check.to_frame().query("state == 'D'")
    assert_allclose(dead[["visits", "observed", "expected"]], [[3, 1 / 3, 0.4], [2, 0.5, 0.4]])


def test_the_plot_draws_the_table(fit):
    check = ms.check_prevalence(pickle.loads(pickle.dumps(fit)))
    ax, ill = check.plot(), check.to_frame().query("state == 'I'")
    assert len(ill) == 6 and "prevalence" in repr(check)
    assert_allclose(ax.lines[2].get_xydata(), ill[["time", "expected"]])
    assert_allclose(ax.lines[3].get_xydata(), ill[["time", "observed"]])
    assert len(ms.check_prevalence(fit, 2, by="g").plot()) == 2


def test_bad_input(fit, tmp_path):
    fit.save(tmp_path / "fit.msm")
    deaths = panel("1", survey().replace({"s": {"I": "H"}}), [("H", "D")]).fit()
    for call, message in [
        (lambda: ms.check_prevalence(pd.DataFrame()), "takes a result of ms.panel"),
        (lambda: ms.check_prevalence(ms.load(tmp_path / "fit.msm")), "no longer holds"),
        (lambda: ms.check_prevalence(fit, timescale="age"), "timescale of the fit"),
        (lambda: ms.check_prevalence(fit, by="sex"), "Unknown column 'sex'"),
        (lambda: ms.check_prevalence(fit, -1), "must be positive"),
        (lambda: ms.check_prevalence(deaths), "no prevalence"),
    ]:
        with pytest.raises(ms.MsmodelsError, match=message):
            call()
