"""exact=True gives what a split at every event time gives; offsets; strata from expressions."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import msmodels as ms
from msmodels.regression.base import _risk_blocks
from tests.regression.records import illness, lexis

MAN = {"lex_state": "H", "t": 0, "age": 60, "g": "b", "x": 0.5, "s": 1, "w": 2}


@pytest.fixture(scope="module")
def lex():
    """Whole times, so that the end of each piece of a split is its start plus 1."""
    rng, size = np.random.default_rng(3), 300
    data = pd.DataFrame({"x": rng.normal(size=size), "g": rng.choice(list("ab"), size)})
    data = data.assign(entry=rng.integers(0, 4, size), born=rng.uniform(-70, -50, size))
    data["exit"] = data.entry + np.ceil(rng.exponential(6 * np.exp(-0.4 * data.x))).clip(max=12)
    data = data.assign(s=rng.integers(3, size=size), w=rng.uniform(1, 3, size))
    ends = np.where(rng.random(size) < 0.7, "D", "H")
    clocks = {"t": "entry", "age": "entry - born"}
    return ms.Lexis(data, clocks, {"t": "exit"}, entry_state="H", exit_state=ends)


def terms(t, age):
    return f"x + x:np.log({t}) + Ns({age}, knots=[55, 65, 80]) + g"


@pytest.mark.parametrize("cells", [1, 700, 10**6])
@pytest.mark.parametrize("ties", ["efron", "breslow"])
@pytest.mark.parametrize("options", [{}, {"strata": "s", "weights": "w"}])
def test_it_equals_the_split_at_every_event_time(lex, ties, options, cells, monkeypatch):
    monkeypatch.setattr(_risk_blocks, "_CELLS", cells)
    groups = {"groups": "lex_id % 40"} if options else {}
    options = {"timescale": "t", "ties": ties, **options}
    moving = terms("t", "age")
    exact = ms.cox(moving, lex, exact=True, offset="0.02 * w * t", **options).fit(**groups)
    ends = terms("t + 1", "age + 1")
    split = ms.cox(ends, lex.split(t=1), offset="0.02 * w * (t + 1)", **options).fit(**groups)
    assert_allclose(exact.params, split.params, atol=1e-9)
    assert_allclose(exact.cov_params(), split.cov_params(), atol=1e-10)
    assert exact.llf == pytest.approx(split.llf, rel=1e-12)
    for kind in exact._residual_kinds:
        assert_allclose(exact.residuals(kind), split.residuals(kind), atol=1e-7, err_msg=kind)
    assert_allclose(exact.concordance(), split.concordance())
    assert_allclose(ms.proportionality_test(exact), ms.proportionality_test(split), rtol=1e-6)
    for ours, theirs in zip(exact._fitted.baselines, split._fitted.baselines, strict=True):
        for name in ("jumps", "variance", "slopes"):
            assert_allclose(getattr(ours, name), getattr(theirs, name), rtol=1e-5, atol=1e-6)
    again = ms.cox(moving, lex.split(age=2.5), exact=True, offset="0.02 * w * t", **options)
    assert_allclose(again.fit(**groups).cov_params(), exact.cov_params(), atol=1e-10)


@pytest.mark.parametrize(
    "options",
    [
        {"formula": terms("t", "age"), "exact": True},
        {"formula": "g + g:band(t, [3])", "exact": True, "offset": "0.03 * w * age"},
        {"formula": "x", "offset": "w + 900", "strata": ["s > 0", "g"]},
    ],
)
def test_curves_predictions_and_files_follow_the_terms(lex, options, tmp_path):
    fit = ms.cox(lex=lex, timescale="t", ties="breslow", **options).fit()
    rows, jumps = lex.data, []
    alike = (rows.s > 0) & (rows.g == "b") if "strata" in options else rows.s >= 0
    for time in range(1, 7):
        # Breslow's jump, with hazard ratios against the man. A step at an event comes after it.
        at, ends = time - 1e-7, rows.t + rows.lex_dur
        others = rows[alike & (rows.t < time) & (ends >= time)]
        man = {**MAN, "t": at, "age": 60 + at}
        ratios = fit.contrast(others.assign(t=at, age=at - others.born)[[*MAN]], man).estimate
        jumps.append((alike & (ends == time) & (rows.lex_next == "D")).sum() / ratios.sum())
    expected = np.cumsum(jumps)[[2, 5]]
    fit.save(tmp_path / "fit.msm")
    ms.MultiStateModel({"H": {"D": fit}}).save(tmp_path / "model.msm")
    hazard = ms.load(tmp_path / "fit.msm").cumulative_hazard(MAN, [3, 6])
    assert_allclose(hazard.estimate, expected, rtol=1e-6)
    assert_allclose(fit.cumulative_hazard(MAN, [3, 6]), hazard)
    model, alive = ms.load(tmp_path / "model.msm"), np.exp(-expected)
    for variance, rtol in (({"variance": "delta"}, 1e-4), ({"draws": 2000, "rng": 0}, 0.15)):
        risk = model.predict(MAN, [3, 6], ci=0.95, **variance).to_frame().query("state == 'H'")
        assert_allclose(risk.estimate, alive, rtol=1e-6)
        assert_allclose(risk.se, alive * hazard.se, rtol=rtol)
    lives = model.simulate(MAN, 6, n=20_000, rng=0).data
    assert (lives.lex_next == "D").sum() / 20_000 == pytest.approx(1 - alive[1], abs=0.012)


@pytest.mark.parametrize(
    ("formula", "names"),
    [
        ("g + g:t", ["g[T.b]", "g[T.b]:t"]),
        ("g + np.log(t):g", ["g[T.b]", "np.log(t):g[T.b]"]),
        ("g + g:Ns(t, knots=[1, 5, 9])", ["g[T.b]", "g[T.b]:Ns(t)[1]", "g[T.b]:Ns(t)[2]"]),
        ("g:I(t > 4)", ["g[T.b]:I(t > 4)[False]", "g[T.b]:I(t > 4)[True]"]),
        ("g + g:age", ["g[T.b]", "g[a]:age", "g[b]:age"]),
    ],
)
def test_a_factor_times_the_timescale_is_coded_against_its_reference(lex, formula, names):
    assert ms.cox(formula, lex, "t", exact=True).fit().params.index.tolist() == names


def test_what_reads_only_the_timescale_is_aliased(lex):
    with pytest.warns(ms.MsmodelsWarning, match="'t' is aliased"):
        fit = ms.cox("x * t", lex, "t", exact=True).fit()
    assert_allclose(fit.params.drop("t"), ms.cox("x + x:t", lex, "t", exact=True).fit().params)


def test_memory_does_not_grow_with_records_times_event_times():
    model = ms.cox("x + x:np.log(t)", illness(4000), "t", exact=True)
    tracemalloc.start()
    fit = model.fit()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * fit.n_events * 4000 / 10


@pytest.mark.parametrize("options", [{"formula": "x + x:t"}, {"formula": "x", "offset": "x * t"}])
def test_held_terms_are_told_to_use_exact(options):
    with pytest.warns(ms.MsmodelsWarning, match="held at each record's start.*exact=True"):
        fit = ms.cox(lex=illness(200), timescale="t", **options).fit()
    with pytest.raises(ms.MsmodelsError, match="exact=True"):
        ms.MultiStateModel({"H": {"D": fit}})


def test_an_offset_fixes_a_coefficient(lex):
    full = ms.cox("x + g", lex, "t").fit()
    slope = full.params["x"]
    for offset in (slope * lex.data.x, "slope * x"):
        fixed = ms.cox("g", lex, "t", offset=offset).fit()
        assert_allclose([fixed.params.item(), fixed.llf], [full.params["g[T.b]"], full.llf])
    assert_allclose(fixed.predict(MAN), full.predict(MAN))
    assert_allclose(*(f.cumulative_hazard(MAN, [4]).estimate for f in (fixed, full)))
    assert ms.lr_test(fixed, full)["df"] == 1
    unknown = ms.cox("g", lex, "t", offset=slope * lex.data.x).fit()
    for use in (unknown.predict, lambda row: unknown.cumulative_hazard(row, [4])):
        with pytest.raises(ms.MsmodelsError, match="given as an array"):
            use(MAN)
    with pytest.raises(ms.MsmodelsError, match="given as an array"):
        ms.MultiStateModel({"H": {"D": unknown}})


def test_strata_that_follow_a_clock_predict_as_their_baselines(lex):
    fit = ms.cox("x", lex.split(t=[4]), "t", strata="band(t, [4])").fit()
    plain = ms.cox("x", lex, "t").fit()
    assert_allclose(fit.params, plain.params)
    risks = (ms.MultiStateModel({"H": {"D": f}}).predict(MAN, [4, 7]).prob for f in (fit, plain))
    assert_allclose(*risks)
    with pytest.raises(ms.MsmodelsError, match="no one baseline"):
        fit.cumulative_hazard(MAN, [7])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"strata": "age > 60"}, "changes within records"),
        ({"strata": "sx"}, "strata column 'sx'"),
        ({"strata": "s + g"}, r"strata=\['s', 'g'\]"),
        ({"strata": "lex_dur > 2"}, "known only when the record ends"),
        ({"offset": "g"}, "one number for each record"),
        ({"offset": "log(s)"}, "offset is infinite"),
        ({"exact": "yes"}, "exact must be True or False"),
        ({"formula": "x:np.log(t)"}, "infinite or undefined.*exact=True"),
        ({"formula": "x:np.log(t - 2)", "exact": True}, "undefined at the event time t = 1"),
    ],
)
def test_refusals(lex, options, message):
    with pytest.raises(ms.MsmodelsError, match=message):
        ms.cox(**{"formula": "x", "lex": lex, "timescale": "t", **options}).fit()


def test_an_event_past_the_knots_of_bs_does_not_stop_a_fit_from_being_used(tmp_path):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"exit": rng.uniform(0, 3.05, 600), "d": 1, "x": rng.normal(size=600)})
    fit = ms.cox("x:bs(t, df=3) + x", lexis(data).split(t=0.1), "t").fit()
    assert data.exit.max() > 3  # the last start of a record
    fit.save(tmp_path / "fit.msm")
    model = ms.MultiStateModel({"H": {"D": ms.load(tmp_path / "fit.msm")}})
    alive = model.predict({"lex_state": "H", "t": 0, "x": 1}, [2]).prob["H"]
    assert_allclose(alive, np.exp(-fit.cumulative_hazard({"x": 1}, [2]).estimate))


def test_terms_with_no_value_at_many_events_are_no_transition():
    early = illness().query("lex_state == 'H'").split(t=[1])
    with pytest.warns(ms.MsmodelsWarning, match="held at each record's start"):
        fit = ms.cox("x:band(t, [1, 2])", early, "t", "H", "D").fit()
    with pytest.raises(ms.MsmodelsError, match=r"no value at many of the events.*exact=True"):
        ms.MultiStateModel({"H": {"D": fit}})


def test_a_cumulative_hazard_on_age_begins_where_a_duration_does():
    fit = ms.cox("g + np.log(t)", illness(), "age", "H", "D", exact=True).fit()
    hazard = fit.cumulative_hazard({"g": "b", "age": 62, "t": 2}, [55, 60, 66]).estimate
    alive = ms.MultiStateModel({"H": {"D": fit}}).predict(MAN, [6]).prob["H"].item()
    assert_allclose(hazard, [0, 0, -np.log(alive)], rtol=1e-6)
    with pytest.raises(ms.MsmodelsError, match="Add a column 'age'"):
        fit.cumulative_hazard({"g": "b", "t": 2}, [66])
    assert len(ms.plot.terms(fit)) == 2


def test_age_at_entry_is_nested_in_a_model_of_running_age(lex):
    small = ms.cox("born + g", lex, "t").fit()
    large = ms.cox("age + g + g:t", lex, "t", exact=True).fit()
    assert ms.lr_test(small, large)["statistic"] == pytest.approx(2 * (large.llf - small.llf))
    with pytest.raises(ms.MsmodelsError, match="not nested"):
        ms.lr_test(ms.cox("x + g", lex, "t").fit(), large)


def test_a_stratum_may_be_whether_a_value_is_missing(lex):
    gaps = lex.assign(lab=np.where(lex.data.s == 1, np.nan, 5.0))
    fits = (ms.cox("x", gaps, "t", strata=by).fit() for by in ("lab.isna()", "s == 1"))
    assert_allclose(*(fit.params for fit in fits))
