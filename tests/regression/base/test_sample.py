import numpy as np
import pytest
from numpy.testing import assert_allclose

import msmodels as ms
from msmodels.lexis.records._selection import choose_transitions
from tests.regression.records import A, illness, lexis


@pytest.fixture(scope="module")
def lex():
    return illness()


@pytest.mark.parametrize(
    ("origin", "target", "expected"),
    [
        (None, None, {"HD", "ID"}),
        ("H", None, {"HD"}),
        (None, "I", {"HI"}),
        ("H", ["I", "D"], {"HI", "HD"}),
        (("H", "I"), np.array(["D"]), {"HD", "ID"}),
    ],
)
def test_which_transitions_are_meant(lex, origin, target, expected):
    assert {a + b for a, b in choose_transitions(lex._records, origin, target)} == expected


def test_stacked_records_cover_every_transition_by_default(lex):
    fit = ms.cox("x", lex.stack(), "t", strata=["lex_state", "lex_target"]).fit()
    assert fit.n_events == lex.data.lex_event.sum()
    assert fit.nobs == len(lex.data) + (lex.data.lex_state == "H").sum()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"from_state": "h"}, "Unknown state 'h'. Did you mean 'H'"),
        ({"from_state": "I", "to_state": "H"}, "no events from 'I' to 'H'.*hold: .*H -> I"),
        ({"from_state": ["H", "D"]}, "Nobody is followed in 'D'"),
        ({"to_state": []}, "at least one state"),
        ({"missing": "ignore"}, "Unknown value of missing"),
        ({"weights": "x"}, "weights must be finite and not negative"),
        ({"weights": "g"}, "must be numbers"),
        ({"weights": 0}, "No events of .* are left"),
        ({"formula": "since + ill"}, r"'since' in 400, 'ill' in \d+ of .*missing=\"drop\""),
        ({"timescale": "since"}, "'since' in 400 of .*in state 'H'"),
    ],
)
def test_refusals(lex, options, message):
    with pytest.raises(ms.MsmodelsError, match=message):
        ms.cox(**{"formula": "x", "lex": lex, "timescale": "t", **options})


def test_missing_values_count_only_where_they_are_used(lex):
    assert ms.cox("ill", lex, "since", "I").fit().nobs == (lex.data.lex_state == "I").sum()
    assert ms.cox("np.nan_to_num(since)", lex.split(t=0.25), "t").fit().converged


def test_dropping_and_zero_weights_equal_leaving_out():
    expected = ms.cox("x", lexis(A.iloc[2:]), "t").fit()
    dropped = ms.cox("x", lexis(A.assign(x=A.x.mask(A.index < 2))), "t", missing="drop").fit()
    weighted = ms.cox("x", lexis(A), "t", weights=1.0 * (A.index >= 2)).fit()
    assert_allclose([dropped.llf, weighted.llf], expected.llf)
    assert "2 records with missing values were left out" in str(dropped.summary())


def test_an_infinite_term_is_named():
    lex = lexis(A.assign(z=np.where(A.index == 3, np.inf, A.w)))
    with pytest.raises(
        ms.MsmodelsError, match=r"'z' is infinite or undefined in 1 records \(ids 3"
    ):
        ms.cox("x + z", lex, "t").fit()
