"""Poisson fits by partition equal those of the same records in memory."""

import numpy as np
import pandas as pd
import pytest

import msmodels as ms
from msmodels.regression.poisson import _subsample
from tests.lexis.partitioned import BUILD, CUT, register, saved, together, with_warnings

pytest.importorskip("pyarrow")
DEATHS = {"to_state": ["Dead", "Dead(Ins)"]}


@pytest.fixture(scope="module")
def both(tmp_path_factory):
    pieces = register()
    sources = saved(pieces, tmp_path_factory.mktemp("register")), together(pieces)
    return [ms.Lexis(source, **BUILD).cut(**CUT) for source in sources]


@pytest.fixture(scope="module")
def split(both):
    return [lex.split(DMdur=1) for lex in both]


@pytest.fixture(autouse=True)
def small_subsample(monkeypatch):
    """So that nothing can pass because the digest holds every record."""
    monkeypatch.setattr(_subsample, "_SAMPLED", 150)


def fit_both(pair, formula, cov_type="nonrobust", rtol=1e-6, **options):
    def fit(lex):
        return ms.poisson(formula, lex, **options).fit(cov_type)

    (parts, said), (whole, expected) = (with_warnings(fit, lex) for lex in pair)
    assert parts.model._sample.size < whole.model._sample.size
    assert said == expected
    bounded = np.isfinite(whole.bse)
    assert parts.params.index.equals(whole.params.index)
    np.testing.assert_allclose(parts.params[bounded], whole.params[bounded], rtol, atol=rtol)
    np.testing.assert_allclose(parts.bse, whole.bse, rtol)
    assert parts.llf == pytest.approx(whole.llf, rel=rtol)
    for name in ("records", "persons", "events", "exposure", "dropped", "df"):
        own, true = (getattr(result._fitted.statistics, name) for result in (parts, whole))
        assert own == pytest.approx(true, rel=rtol)
    return parts, whole, said


@pytest.mark.parametrize("cov_type", ["nonrobust", "cluster"])
def test_split_fit(split, cov_type):
    formula = "Ns(Age, n_knots=4) + region + sex + lex_state"
    parts, whole, _ = fit_both(split, formula, cov_type, 1e-8, **DEATHS)
    assert parts.deviance == pytest.approx(whole.deviance, rel=1e-10)
    assert parts.df_resid == whole.df_resid


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("Ns(Age, n_knots=4) + Ns(tIns, n_knots=3) + region", {"from_state": "Ins", **DEATHS}),
        ("Ns(Age, df=3) + center(Per) + standardize(w)", DEATHS),
        ("band(Age, [60, 75]) + C(w) + C(Per // 10)", DEATHS),
        ("Age + sex", {"weights": "1 / w", "offset": "log(w)", **DEATHS}),
        ("sex", {"weights": "w", "offset": 0.5, "link": "log", "to_state": "Ins"}),
        ("sex", {"link": "identity", **DEATHS}),
        ("Age + dooad", {"missing": "drop", **DEATHS}),
    ],
)
def test_exact_fit(both, formula, options):
    fit_both(both, formula, **options)


def test_a_penalised_fit_settles_on_the_same_smoothness(both):
    parts, whole = (ms.poisson("Ps(DMdur)", lex, to_state="Ins").fit() for lex in both)
    new = pd.DataFrame({"DMdur": [0.1, 1, 5]})
    pd.testing.assert_frame_equal(parts.predict_rate(new), whole.predict_rate(new), rtol=1e-3)


def test_stacked_records(both):
    fit_both([lex.stack() for lex in both], "lex_target + sex", from_state="DM", cov_type="cluster")


def test_a_joint_fit(both):
    pairs = [("Ins", "Dead"), ("DM", "Ins"), ("DM", "Dead")]
    fit_both(both, "lex_transition + sex", transitions=pairs, cov_type="cluster")


def test_a_level_of_one_person_with_no_event_is_kept_and_named(split):
    survivor = int(split[1].data.query("status == 'DM'").lex_id.iloc[-5])
    pair = [lex.assign(rare=f"where(lex_id == {survivor}, 'yes', 'no')") for lex in split]
    said = fit_both(pair, "rare + sex", **DEATHS)[2]
    assert "no events where rare = 'yes'" in said[0]


def test_missing_values_are_refused(both):
    with pytest.raises(ms.MsmodelsError, match="Values are missing: 'dooad'"):
        ms.poisson("dooad", both[0])


def test_the_fit_serves_as_a_transition_and_is_saved(both, tmp_path):
    start = pd.DataFrame({"lex_state": "DM", "Age": 70, "region": ["east", "north"]})
    fits = fit_both(both, "Ns(Age, n_knots=3) + region", to_state="Dead")[:2]
    models = [ms.MultiStateModel({"DM": {"Dead": fit}}) for fit in fits]
    models[0].save(tmp_path / "model")
    found = (
        model.predict(start, [5], by="region", ci=0.9, draws=20, rng=1).prob
        for model in (ms.load(tmp_path / "model"), models[1])
    )
    pd.testing.assert_frame_equal(*found, rtol=1e-6)
    with pytest.raises(ms.MsmodelsError, match="fitted to partitioned follow-up"):
        ms.lr_test(*fits)


def test_bands_too_wide_for_prediction_are_noticed(split):
    fit = ms.poisson("Ns(DMdur, knots=[0, 0.5, 1, 5])", split[0], to_state="Ins", exact=False)
    with pytest.warns(ms.MsmodelsWarning, match="events in continuous time"):
        ms.MultiStateModel({"DM": {"Ins": fit.fit()}})


def test_groups_residuals_and_loglike_read_every_partition(both):
    formula = "Ns(Age, knots=[50, 65, 80]) + sex"
    first, second = (ms.poisson(formula, lex, **DEATHS).fit(groups="lex_id % 9") for lex in both)
    np.testing.assert_allclose(first.bse, second.bse, rtol=1e-5)
    for kind in ("martingale", "dfbeta"):
        one, other = (fit.residuals(kind).sort_index() for fit in (first, second))
        assert one.index.equals(other.index)
        np.testing.assert_allclose(one, other, atol=1e-6)
    for fit in (first, second):
        assert fit.model.loglike(fit.params) == pytest.approx(fit.llf, rel=1e-11)
