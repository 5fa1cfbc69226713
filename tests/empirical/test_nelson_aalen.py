import numpy as np
import pytest
from numpy.testing import assert_allclose

import msmodels as ms
from tests.empirical.cases import careers, random_lexis, spells, thin, twenty_two

pytestmark = thin


def test_ties_and_late_entry_by_hand():
    lex = spells([(0, 2, "H>D"), (0, 2, "H>D"), (0, 4, "H>H"), (2, 5, "H>D"), (2, 6, "H>H")])
    result = ms.nelson_aalen(lex, "t")
    table, estimate = result.to_frame(), np.array([2 / 3, 2 / 3 + 1 / 2])
    se = np.sqrt([2 / 9, 2 / 9 + 1 / 4])
    assert table[["time", "at_risk", "events"]].to_numpy().tolist() == [[2, 3, 2], [5, 2, 1]]
    assert_allclose(table[["estimate", "se"]].T, [estimate, se])
    assert_allclose(table["upper"], estimate * np.exp(1.959963984540054 * se / estimate))
    assert_allclose(result.to_frame([1, 2, 4.9])["estimate"], [0, 2 / 3, 2 / 3])
    assert "Nelson-Aalen cumulative hazards on t" in repr(result)


def test_weights_bring_the_jackknife_over_persons():
    def estimates(weights):
        return ms.nelson_aalen(lex, "t", weights=weights).to_frame([3, 9])["estimate"]

    lex = random_lexis(0, 15)
    w, ids = lex.data["w"].to_numpy(), lex.data["lex_id"].to_numpy()
    changes = [
        estimates(w * (1 + 1e-5 * (ids == i))) - estimates(w * (1 - 1e-5 * (ids == i)))
        for i in range(15)
    ]
    found = ms.nelson_aalen(lex, "t", weights="w").to_frame([3, 9])["se"]
    assert_allclose(found, np.linalg.norm(changes, axis=0) / 2e-5, atol=1e-8)
    pair = spells([(0, 1, "H>D"), (0, 2, "H>H")], w=[1, 3])
    assert ms.nelson_aalen(pair, weights="w").to_frame()["estimate"].item() == 0.25


@pytest.mark.parametrize("weights", [None, "w"])
def test_groups_splitting_and_stacking(weights):
    lex = random_lexis(1)
    whole = ms.nelson_aalen(lex, "t", "g", weights).to_frame()
    for other in (lex.split(t=0.5), lex.stack(), lex.query("g == 'b'")):
        table = ms.nelson_aalen(other, "t", "g", weights).to_frame()
        assert_allclose(table.query("g == 'b'").iloc[:, 3:], whole.query("g == 'b'").iloc[:, 3:])


def test_a_group_that_is_never_at_risk_has_no_estimate():
    lex = spells([(0, 1, "H>D"), (0, 1, "H>H"), (0, 2, "I>I")], g=list("abc"))
    assert_allclose(ms.nelson_aalen(lex, by="g").to_frame(1)["estimate"], [1, 0, np.nan])


def test_thin_risk_sets_warn_and_no_events_are_refused():
    lex = spells([(0, 1, "H>D"), (2, 5, "H>D"), (2, 6, "H>H")])
    with pytest.warns(ms.MsmodelsWarning, match="from 1 to 2; an event at 1 has only 1 at risk"):
        ms.nelson_aalen(lex, "t")
    with pytest.raises(ms.MsmodelsError, match="no transitions"):
        ms.nelson_aalen(spells([(0, 1, "H>H")], ["H"]))


def test_twenty_two_subjects(shared):
    table = ms.nelson_aalen(twenty_two(shared)).to_frame([35, 112])
    assert_allclose(table["estimate"], [0.301421, 1.822056], atol=1e-6)
    assert_allclose(table["se"][0], 0.136520, atol=1e-6)


def test_careers_agree_with_r(shared, histories_reference):
    ten = histories_reference["glhs"]["ten"]
    table = ms.nelson_aalen(careers(shared).query(f"lex_id in {ten['ids']}"), "t").to_frame(99)
    assert_allclose(table["estimate"], [ten[k]["cumhaz"] for k in ("JN", "NJ")], rtol=1e-9)
    assert_allclose(table["se"] ** 2, [ten[k]["aalen_var"] for k in ("JN", "NJ")], rtol=1e-9)
