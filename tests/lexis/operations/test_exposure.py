import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal

import msmodels as ms
from msmodels.lexis.operations import _exposure

NEW = ["drug", "drug_time", "drug_amount"]


def cohort(seed=0, n=30):
    rng = np.random.default_rng(seed)
    people = pd.DataFrame({"id": [f"p{i}" for i in range(n)], "enter": rng.integers(0, 60, n)})
    people = people.assign(days=rng.integers(1, 200, n), end=rng.choice(["Dead", "Well"], n))
    lex = ms.Lexis(people, {"t": "enter"}, None, "days", "Well", "end", "id")
    bought = {"id": rng.choice(people.id[3:], 5 * n), "day": rng.integers(0, 30, 5 * n) * 10 - 40}
    sizes = {"lasts": rng.choice([0, 10, 25], 5 * n), "mg": rng.integers(1, 9, 5 * n)}
    return lex, pd.DataFrame(bought | sizes)


def expose(lex, purchases, **options):
    options = {"days": "lasts", "name": "drug", "amount": "mg", "unit": "days", **options}
    return lex.add_exposure(purchases, "day", **options)


def diary(purchases, grace):
    """One tablet a day from the cupboard."""
    stock, last_covered, used, total, days = 0, -np.inf, 0, 0, {}
    for day in range(-40, 270):
        today = purchases[purchases[:, 0] == day]
        stock, total = stock + today[:, 1].sum(), total + today[:, 2].sum()
        last_covered = day if stock else day - 1 if len(today) else last_covered
        using = day <= last_covered + grace
        days[day] = (using, used, total)
        stock, used = max(stock - 1, 0), used + using
    return days


@pytest.mark.parametrize("grace", [0, 5, 12])
def test_every_day_agrees_with_a_diary(grace, monkeypatch):
    monkeypatch.setattr(_exposure, "_PURCHASES_AT_ONCE", 40)
    lex, purchases = cohort(grace)
    exposed = expose(lex, purchases, grace=grace)
    for name, rows in exposed.split(t=1).data.groupby("lex_id"):
        days = diary(purchases.loc[purchases.id == name, ["day", "lasts", "mg"]].to_numpy(), grace)
        assert_allclose(rows[NEW].astype(float), [days[round(t)] for t in rows.t], atol=1e-9)
    assert exposed.data.lex_dur.sum() == lex.data.lex_dur.sum()
    assert exposed.data.lex_event.sum() == lex.data.lex_event.sum()
    assert exposed.check().empty


def test_later_purchases_change_nothing_before_them():
    lex, purchases = cohort()
    whole, past = (expose(lex, x, grace=12) for x in (purchases, purchases.query("day < 100")))
    assert_frame_equal(whole.window(t=(None, 100)).data, past.window(t=(None, 100)).data)


def test_time_on_the_drug_advances_through_later_operations(tmp_path):
    lex, purchases = cohort()

    def divided(x):
        other = x.add_exposure(purchases.assign(day=purchases.day + 3), "day", 9, "b", unit="days")
        return other.window(t=(33, None)).cut(77, "Ill").split(t=50)

    expose(lex, purchases).to_parquet(tmp_path / "exposed.parquet")
    before = divided(ms.Lexis.from_parquet(tmp_path / "exposed.parquet")).data
    assert_frame_equal(before, expose(divided(lex), purchases).data, check_like=True)


def test_without_amounts_records_are_cut_only_where_use_changes():
    lex, purchases = cohort()
    data = expose(lex, purchases.query("lasts > 0"), amount=None).data
    assert "drug_amount" not in data
    assert (data.drug != data.drug.shift())[data.lex_id == data.lex_id.shift()].all()


def test_no_purchases_mean_no_use():
    lex, purchases = cohort()
    data = expose(lex, purchases.iloc[:0]).data
    assert len(data) == len(lex)
    assert not data[NEW].to_numpy().any()


def test_dates_agree_with_the_worked_example(registers_reference):
    known = registers_reference["add_exposure"]
    people, purchases, records = (
        pd.DataFrame(known[k]) for k in ("persons", "purchases", "records")
    )

    def date(days):
        return pd.Timestamp("2020-01-01") + pd.to_timedelta(days, "D")

    people = people.assign(entry=date(people.entry), exit=date(people.exit))
    end = np.where(people.dead, "Dead", "Well")
    lex = ms.Lexis(people, {"Per": "entry", "t": 0}, {"Per": "exit"}, None, "Well", end, "id")
    purchases["at"] = date(purchases["at"])
    data = lex.add_exposure(purchases, "at", "days", "drug", "amount", known["grace"]).data
    days = np.c_[records.start, records.end - records.start, records.drug_time]
    assert_allclose(data[["t", "lex_dur", "drug_time"]] * 365.25, days, atol=1e-8)
    same = records[["id", "dead", "drug", "drug_amount"]]
    assert_array_equal(data[["lex_id", "lex_event", "drug", "drug_amount"]], same)


def test_a_fit_uses_the_exposure_but_prediction_does_not_hold_it_still():
    lex = expose(*cohort(n=100))
    fit = ms.poisson("drug", lex).fit()
    rate = ms.rates(lex, by="drug").estimate
    assert_allclose(np.exp(fit.params.iloc[1]), rate[1] / rate[0])
    with pytest.raises(ms.MsmodelsError, match="'drug' changes during follow-up, with the purch"):
        ms.MultiStateModel({"Well": {"Dead": fit}})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"days": "lasts - 5"}, "days must be known and not negative, but is -5"),
        ({"amount": np.nan}, "amount must be known"),
        ({"grace": -1}, "grace must be 0 or more"),
        ({"name": "t"}, "'t' is taken"),
        ({"unit": None}, "'t' runs to .*unit="),
        ({"unit": "day"}, "Did you mean 'days'"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises(ms.MsmodelsError, match=message):
        expose(*cohort(), **options)
