"""Expressions, query, assign, merge, dated covariates, summary and display."""

import numpy as np
import pandas as pd
import pytest

import msmodels as ms
from tests.lexis.histories import random_lexis, records, spells

nan = np.nan


@pytest.fixture(scope="module")
def lex():
    return random_lexis(0).assign(**{"a b": "a"})


@pytest.mark.parametrize(
    "condition",
    [
        "Age > 50 & lex_state == 'I' | t < 1",
        "not (45 < Age <= 60) and status != 'D'",
        "lex_state in ['I', 'J'] and lex_next not in ('D',)",
        "status == ['D']",
        "~lex_event & `a b`.notna()",
        "abs(a - b) ** 2 > @limit and status != 'a & @b'",
        "lex_id % 2 == 0 or -t // 2 < -1",
        "status.str.startswith('D')",
    ],
)
def test_query_agrees_with_pandas(lex, condition):
    limit = 2  # noqa: F841
    expected = lex.data.query(condition, engine="python").reset_index(drop=True)
    assert 0 < len(expected) < len(lex)
    pd.testing.assert_frame_equal(lex.query(condition).data, expected)


@pytest.mark.parametrize(
    ("condition", "message"),
    [
        ("age > 50", "Did you mean 'Age'"),
        ("lex_state == 'i'", "Unknown state 'i'"),
        ("lex_next in ['D', 'Dead']", "Unknown state 'Dead'"),
        ("Age", "true or false"),
        ("Age >", "Unknown column or expression"),
        ("Age > @nothing", "no such variable"),
        ("code == 1", "'code' holds numbers stored as text"),
        ("code in [1, 2]", "'code' holds numbers stored as text"),
        ("code * 2 > 1", "'code' holds numbers stored as text"),
        ("Age == '50'", "never equal"),
        ("[x for x in Age]", "syntax that expressions lack"),
    ],
)
def test_bad_conditions_are_refused(lex, condition, message):
    with pytest.raises(ms.MsmodelsError, match=message):
        lex.assign(code="'1'").query(condition)


def test_an_inequality_with_a_list_compares_record_by_record():
    lex, limits = spells((1, 1, 9, "H>D"), (2, 5, 9, "H>D")), [2, 3]  # noqa: F841
    assert lex.query("t > @limits").data.lex_id.tolist() == [2]
    with pytest.raises(ms.MsmodelsError, match="Cannot compute"):
        lex.query("t > [2, 3, 4]")


def test_text_digits_are_not_repeated_or_joined_in_place_of_arithmetic(lex):
    for expression in ("code * 2", "code + code"):
        with pytest.raises(ms.MsmodelsError, match="numbers stored as text"):
            lex.assign(code="'1'", x=expression)
    assert lex.assign(x="status + '!'").data.x[0] == lex.data.status[0] + "!"


def test_assign_takes_expressions_functions_and_values_in_turn(lex):
    data = lex.assign(x="log(Age)", y=lambda d: d.x * 2, z=1, w=lex.data.Age[::-1]).data
    np.testing.assert_allclose(data.y, 2 * np.log(lex.data.Age))
    assert data.w.equals(data.Age)
    assert "x" not in lex.data


@pytest.mark.parametrize("name", ["Age", "lex_dur", "lex_state", "n_I", "lex_target"])
def test_what_the_lexis_maintains_cannot_be_assigned(lex, name):
    with pytest.raises(ms.MsmodelsError, match="cannot be assigned"):
        lex.assign(**{name: 0})


def test_only_columns_that_follow_clocks_or_states_are_marked_as_derived(lex):
    moving = {"old": "Age > 55", "ill": "lex_state == 'I'", "f": lambda d: d["t"], "g": "2 * old"}
    lex = lex.assign(cohort="t - Age", dur="lex_dur", **moving)
    assert set(lex._layout.derived) == set(moving)
    assert "old" not in lex.assign(old=1)._layout.derived
    assert not spells((1, 3, 5, "H>D")).assign(at_entry="t").split(t=1)._layout.derived


def test_merge_matches_by_label_and_keeps_every_record():
    lex = spells((2, 0, 2, "H>D"), (1, 0, 1, "H>H"), (3, 0, 1, "H>H")).split(t=1)
    table = pd.DataFrame({"who": [1, 2, 9], "sex": ["F", "M", "F"]})
    with pytest.warns(ms.MsmodelsWarning, match=r"1 record matched no row.*ids 3"):
        merged = lex.merge(table, {"lex_id": "who"})
    assert merged.data.sex.fillna("?").tolist() == ["M", "M", "F", "?"]
    assert records(merged) == records(lex)
    by_index = pd.DataFrame({"x": [10, 20, 30]}, pd.Index([1, 2, 3], name="id"))
    assert lex.merge(by_index).data.x.tolist() == [20, 20, 10, 30]


def test_merge_on_bands_and_a_covariate():
    lex = spells((1, 0, 2, "H>D")).split(t=1).add_bands({"year": "t"}).assign(sex="'M'")
    table = {"sex": ["M", "F", "M"], "year": ["[1, 2)", "[0, 1)", "[0, 1)"], "rate": [3, 2, 1]}
    merged = lex.merge(table, ["year", "sex"])
    assert merged.data.rate.tolist() == [1, 3]
    assert "rate" in merged._layout.derived


def test_a_look_up_by_a_count_cannot_stand_still_in_a_prediction(lex):
    merged = lex.merge({"n_I": range(20), "score": range(20)}, "n_I")
    fit = ms.poisson("score", merged, "I", "D").fit()
    with pytest.raises(ms.MsmodelsError, match="'score' changes during follow-up"):
        ms.MultiStateModel({"I": {"D": fit}})


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"id": [1, 1], "x": [1, 2]}, "several rows.*multiply person-time"),
        ({"id": ["1"], "x": [1]}, "types agree"),
        ({"id": [1], "exit": [1]}, "Both tables have 'exit'"),
        ({"who": [1], "x": [1]}, "Name the columns to match"),
    ],
)
def test_bad_merges_are_refused(table, message):
    with pytest.raises(ms.MsmodelsError, match=message):
        spells((1, 0, 2, "H>D")).merge(table)


def test_measurements_hold_from_before_entry_until_the_next():
    visits = {"id": [1, 3, 2, 1], "on": [5, 9, 4, 1], "sbp": [140, 150, 130, 120]}
    lex = spells(*[(i, 2, 8, "H>D") for i in (1, 2, 3)]).add_covariates(visits, "on")
    assert lex.data.t.tolist() == [2, 5, 2, 4, 2]
    np.testing.assert_array_equal(lex.data.sbp, [120, 140, nan, 130, nan])
    assert lex.data.lex_event.tolist() == [False, True, False, True, True]
    with pytest.raises(ms.MsmodelsError, match="already have 'sbp'"):
        lex.add_covariates(visits, "on")


def test_a_missing_measurement_leaves_the_earlier_one_and_a_gap_hides_none():
    visits = {"id": 1, "on": [0, 1, 2.5, 5], "x": [1, nan, 2, 9], "y": [None, "a", None, "z"]}
    lex = spells((1, 0, 2, "H>H"), (1, 3, 5, "H>H"), (2, 0, 1, "H>H"))
    data = lex.add_covariates(visits, "on").data
    np.testing.assert_array_equal(data.x, [1, 1, 2, nan])
    assert data.y.fillna("").tolist() == ["", "a", "a", ""]


def test_two_values_at_one_time_are_refused():
    with pytest.raises(ms.MsmodelsError, match="'x' has different values at one time for ids 1"):
        spells((1, 0, 2, "H>H")).add_covariates(
            {"id": 1, "on": [0.3, 0.1 + 0.2], "x": [1, 2]}, "on"
        )


def test_summary_by_groups_agrees_with_pandas_and_keeps_a_missing_group(lex):
    lex = lex.assign(early="(a < 3).where(a.notna())")
    table = lex.summary(by=["status", "early"])
    assert table.index.names == ["status", "early", "from_state"]
    groups = lex.data.groupby(["status", "early", "lex_state"], dropna=False, observed=True)
    rows = table.drop("Total", level="from_state")
    assert rows.persons.tolist() == groups.lex_id.nunique().tolist()
    assert rows.events.tolist() == groups.lex_event.sum().tolist()
    np.testing.assert_allclose(rows.risk_time, groups.lex_dur.sum())
    assert table.xs("Total", level="from_state").persons.sum() == 40
    assert table[lex.states].sum(axis=1).equals(table.records)


def test_states_may_be_named_like_the_summarys_own_labels():
    table = spells((1, 0, 2, "Total>events")).summary()
    assert table.loc["Total_", ["events", "events_"]].tolist() == [1, 1]


def test_labels_stay_text_in_html():
    lex = spells((1, 0, 2, "H>D")).cut(1, "<b>&", new_timescale="<i>")
    assert "<b>" not in lex._repr_html_()
    assert "&lt;i&gt; (since entry to &lt;b&gt;&amp;)" in lex._repr_html_()


@pytest.mark.parametrize("kind", ["uint8", "int8", "UInt8", "float32"])
def test_arithmetic_on_narrow_columns_does_not_wrap_around_or_round(kind):
    table = pd.DataFrame({"a": [100], "b": [3]}, dtype=kind)
    lex = ms.Lexis(table, {"t": "b - a"}, None, "a * 12 + b / 9", "H", "H")
    data = lex.assign(both="(a > 1) + (b > 1)").data
    assert data[["t", "lex_dur", "both"]].values.tolist() == [[-97, 1200 + 3 / 9, 2]]
