"""The means for many records and many levels give the numbers of the plain fit."""

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import msmodels as ms
from msmodels.formula import _term
from msmodels.regression.poisson import _cells, _likelihood, _maximise, _model
from tests.regression.poisson.cases import cohort, grouped


@pytest.fixture(scope="module")
def lex():
    lex = cohort(4000)
    number = np.arange(4000)
    return lex.assign(
        unit=(number % 120).astype(str), rare=lex.data.d & (number < 8) | (number == 9)
    )


def as_if_many(monkeypatch):
    """Returns the list that gains the number of records whenever cells are used."""
    used, blocks = [], _cells.Cells.blocks
    monkeypatch.setattr(_maximise, "MANY", 0)
    monkeypatch.setattr(_model, "_CHUNK", {True: 1500, False: 1500})
    monkeypatch.setattr(_model, "_PILOT", {True: 500, False: 500})
    monkeypatch.setattr(
        _cells.Cells, "blocks", lambda self, r, *more: used.append(len(r)) or blocks(self, r, *more)
    )
    return used


def assert_same(ours, theirs):
    assert_allclose(ours.params, theirs.params, rtol=1e-6, atol=1e-6)
    assert_allclose(ours.bse, theirs.bse, rtol=2e-5)
    assert ours.llf == pytest.approx(theirs.llf, abs=1e-4)


@pytest.mark.parametrize(
    ("formula", "options", "in_cells"),
    [
        ("Ns(Age, n_knots=5) + Ns(Dur, n_knots=4) + Per + sex + x", {}, True),
        ("Ns((90 - Age) / 10, df=3) + Ns(Per - Age, df=2) + I(-2 * Dur)", {}, True),
        ("0 + sex + Ns(Age, df=2) + Ns(Age + Dur, df=2)", {"weights": "w"}, True),
        ("x + rare", {"offset": "0.09 * Age - 9"}, True),
        ("Ns(Age, df=3) * sex + I(Dur > 3)", {}, False),
        ("Age + I(Per - Dur) + I((Per - Dur) ** 2)", {}, False),
        ("Ns(Age, df=3) + sex", {"exact": False}, False),
    ],
)
def test_a_fit_to_many_records_is_the_plain_fit(lex, monkeypatch, formula, options, in_cells):
    model = ms.poisson(formula, lex, **options)
    plain, used = model.fit(), as_if_many(monkeypatch)
    assert_same(model.fit(), plain)
    assert bool(used) == in_cells


def test_the_errors_are_exact_under_a_flat_rate_too(monkeypatch):
    life = -10 * np.log((np.arange(4000) + 0.5) / 4000)
    model = ms.poisson("Ns(time, knots=[0, 1, 5])", grouped(t=np.minimum(life, 5), d=life < 5))
    plain = model.fit()
    as_if_many(monkeypatch)
    assert_same(model.fit(), plain)


def test_a_penalised_fit_to_many_records(lex, monkeypatch):
    model = ms.poisson("Ps(Age) + Ps(Dur) + sex", lex)
    plain = model.fit().predict_rate(lex.data[:50])
    as_if_many(monkeypatch)
    assert_allclose(model.fit().predict_rate(lex.data[:50]), plain, rtol=1e-3)


def test_a_steep_gompertz_rate_expects_the_events_of_its_closed_form(monkeypatch):
    t = np.log1p(np.random.default_rng(1).exponential(size=3000) * np.exp(12)) / 3
    used = as_if_many(monkeypatch)
    a, b = ms.poisson("time", grouped(t=t, d=True)).fit().params
    assert used and np.sum(np.exp(a) * np.expm1(b * t) / b) == pytest.approx(3000, rel=1e-7)


def test_the_sample_spares_passes(lex, monkeypatch):
    passes, evaluate = [], _likelihood.PoissonLikelihood.evaluate

    def counted(self, params):
        passes.append(len(self._tasks) > 1)
        return evaluate(self, params)

    as_if_many(monkeypatch)
    monkeypatch.setattr(_likelihood.PoissonLikelihood, "evaluate", counted)
    ms.poisson("Age + sex", lex).fit()
    assert 1 <= sum(passes) <= 3


def test_what_is_not_estimable_is_found_among_many_records(lex, monkeypatch):
    as_if_many(monkeypatch)
    with pytest.warns(ms.MsmodelsWarning, match="share a linear trend"):
        fit = ms.poisson("Ns(Age, df=3) + Ns(Per, df=3) + Ns(Per - Age, df=3)", lex).fit()
    assert fit.bse.isna().sum() == 1
    spared = lex.assign(spared=~lex.data.d & (lex.data.lex_id < 6))
    with pytest.warns(ms.MsmodelsWarning, match="no events where spared = True"):
        assert ms.poisson("Age + spared", spared).fit().bse.isna().tolist() == [False, False, True]


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("unit + Ns(Age, df=3) + Per", {}),
        ("0 + unit + x", {"weights": "w"}),
        ("sex + unit:I(Age - 70)", {"weights": "w"}),
        ("Ps(Age) + unit", {}),
        ("unit", {"link": "identity"}),
    ],
)
def test_sparse_columns_give_the_fit_of_dense_ones(lex, monkeypatch, formula, options):
    sparse = ms.poisson(formula, lex, **options)
    assert sparse._design.is_sparse.any()
    monkeypatch.setattr(_term, "_SPARSE_SHARE", 0)
    ours, dense = sparse.fit(), ms.poisson(formula, lex, **options).fit()
    assert_allclose(
        ours.predict_rate(lex.data[:200]),
        dense.predict_rate(lex.data[:200]),
        1e-3 if "Ps" in formula else 1e-6,
    )


def test_many_levels_of_which_some_have_no_events(lex):
    empty = lex.data.unit.isin(["7", "50"]).to_numpy()
    data = lex.data[["t", "unit", "x"]].assign(d=(lex.data.d & ~empty).astype(int))
    with pytest.warns(
        ms.MsmodelsWarning, match="no events where unit = '50'; unit = '7'|'7'; unit = '50'"
    ):
        fit = ms.poisson("unit + x", grouped(**data)).fit()
    rest = data[~empty]
    glm = smf.glm("d ~ unit + x", rest, family=sm.families.Poisson(), exposure=rest.t).fit(
        tol=1e-12
    )
    assert fit.converged and fit.bse.isna().sum() == 2
    assert_allclose(fit.params[glm.params.index], glm.params, atol=1e-7)
    assert_allclose(fit.bse[glm.params.index], glm.bse, rtol=1e-5)
