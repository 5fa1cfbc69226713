"""A Series reaches the persons that it describes, or is refused."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import msmodels as ms

PEOPLE = pd.DataFrame(
    {"end": [4.0, 3, 5], "to": list("DHD"), "ill": [1.0, np.nan, 2], "w": [1.0, 10, 100]}
)
RISK = ms.MultiStateModel({"H": {"D": lambda f: f.end / 10}}, timescales={})


def build(table, **options):
    return ms.Lexis(table, {"t": 0}, {"t": "end"}, entry_state="H", exit_state="to", **options)


@pytest.mark.parametrize("source", ["table", "records", "named"])
@pytest.mark.parametrize("order", [[0, 1, 2], [2, 0, 1]])
@pytest.mark.parametrize("cut", [False, True])
def test_weights_and_horizons_reach_their_persons(source, order, cut):
    table = PEOPLE.iloc[order]
    lex = build(table).cut("ill", "I") if cut else build(table)
    w = {"table": table.w, "records": 1 * lex.data.w, "named": PEOPLE.w.rename_axis("id")}[source]
    fit = ms.poisson("1", lex, lex.states[:-1], "D", weights=w).fit()
    assert_allclose(np.exp(fit.params), 101 / (4 + 30 + 500))
    alive = RISK.predict(lex, [1], weights=w).prob["H"]
    assert_allclose(alive, np.average(np.exp(-PEOPLE.end / 10), weights=PEOPLE.w), rtol=1e-6)
    lives = ms.MultiStateModel({"H": {"D": 0}}).simulate(lex, horizon=w, rng=1).data
    assert (lives.lex_dur == lives.w).all()


@pytest.mark.parametrize(
    "lex",
    [
        build(PEOPLE.iloc[[2, 0, 1]]),
        build(PEOPLE.iloc[[2, 0, 1]]).split(t=2),
        build(PEOPLE.assign(id=[2, 0, 1]), id="id"),
        build(PEOPLE).resample(rng=1),
    ],
)
def test_row_numbers_that_could_be_another_tables_are_refused(lex):
    for use in (lambda x: lex.assign(x=x), lambda x: lex.cut(x, "I")):
        with pytest.raises(ms.MsmodelsError, match=r"row numbers|new ids"):
            use(PEOPLE.w / 100)


def test_a_series_of_unsorted_spells_is_not_matched_to_the_sorted_records():
    spells = pd.DataFrame({"id": list("aba"), "a": [2, 0, 0], "b": [3, 1, 2], "w": [1, 2, 3]})
    lex = ms.Lexis(spells, {"t": "a"}, {"t": "b"}, entry_state="H", exit_state="H", id="id")
    with pytest.raises(ms.MsmodelsError, match="row numbers"):
        lex.assign(x=spells.w)


def test_a_selection_does_not_take_the_first_values_of_the_whole():
    lex = build(PEOPLE).query("w > 1")
    with pytest.raises(ms.MsmodelsError, match="row numbers"):
        lex.assign(x=PEOPLE.w)
    assert lex.assign(x=PEOPLE.w.rename_axis("id")).data.x.tolist() == [10, 100]


def test_start_rows_with_repeated_labels_keep_them_for_matching():
    start = PEOPLE.assign(lex_state="H").iloc[[2, 2, 0]]
    expected = (200 * np.exp(-0.5) + np.exp(-0.4)) / 201
    for w in (start.w, PEOPLE.w):
        assert_allclose(RISK.predict(start, [1], weights=w).prob["H"], expected, rtol=1e-6)
