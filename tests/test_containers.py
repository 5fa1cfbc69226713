"""One synthetic table gives one answer, whatever container and types hold it.

Every container is compared with a plain pandas frame of floats, whose totals are checked by
arithmetic. All times are whole days, or decimals that float32 can tell apart.
"""

from decimal import Decimal
from functools import cache

import numpy as np
import pandas as pd
import pytest

import msmodels as ms

pa = pytest.importorskip("pyarrow")
pl = pytest.importorskip("polars")
dd = pytest.importorskip("dask.dataframe")
pytestmark = pytest.mark.filterwarnings("ignore:Follow-up has .* censorings before the last")

N = 120
DATES = ["born", "entered", "ill", "left"]
LEVELS = ["low", "mid", "high"]


@cache
def people():
    rng = np.random.default_rng(12)
    entered = np.datetime64("2000-01-01") + rng.integers(0, 1500, N)
    days = rng.integers(200, 3600, N)
    ill = entered + (days * rng.uniform(0.1, 0.9, N)).astype(int)
    columns = {
        "id": np.arange(N) + 100,
        "born": entered - rng.integers(50 * 365, 70 * 365, N),
        "entered": entered,
        "ill": np.where(rng.random(N) < 0.5, ill, np.datetime64("NaT")),
        "left": entered + days,
        "age": rng.integers(600, 620, N) / 10,
        "years": rng.integers(1, 40, N) / 10,
        "dose": rng.choice([0.1, 0.2, 0.7], N),
        "bmi": np.where(rng.random(N) < 0.2, np.nan, rng.integers(249, 253, N) / 10),
        "visits": rng.integers(0, 120, N),
        "smoker": rng.random(N) < 0.4,
        "sex": rng.choice(["M", "F"], N).astype(object),
        "grade": pd.Categorical.from_codes(rng.integers(0, 3, N), LEVELS, ordered=True),
        "end": np.where(rng.random(N) < 0.7, "Dead", None),
    }
    return pd.DataFrame(columns).astype(dict.fromkeys(DATES, "M8[ns]"))


def each(names, change):
    return lambda t: t.assign(**{name: change(t[name]) for name in names if name in t})


def polars(table):
    frame = pl.from_pandas(table)
    kinds = {"grade": pl.Enum(LEVELS), "sex": pl.Categorical, **dict.fromkeys(DATES, pl.Date)}
    return frame.cast({name: kind for name, kind in kinds.items() if name in table})


def arrow(table):
    return pa.Table.from_pandas(table, preserve_index=False)


DECIMALS = ["age", "years", "dose", "bmi"]
TYPES = {
    "float32": each(DECIMALS, lambda x: x.astype("float32")),
    "nullable float32": each(DECIMALS, lambda x: x.astype("float32").astype("Float32")),
    "decimals": each(DECIMALS, lambda x: x.map(lambda v: Decimal(str(v)), na_action="ignore")),
    "narrow integers": each(["visits", "id"], lambda x: x.astype("uint8")),
    "whole floats": each(["visits", "id"], lambda x: x.astype(float)),
    "objects": lambda t: t.astype({name: object for name in t if name != "grade"}),
    "nullable": lambda t: t.convert_dtypes(),
    "arrow types": lambda t: arrow(t).to_pandas(types_mapper=pd.ArrowDtype),
    "categories": each(["sex", "end", "id", *DATES], lambda x: x.astype("category")),
    "dates": each(DATES, lambda x: x.dt.date),
    "seconds": each(DATES, lambda x: x.astype("M8[s]")),
    "zoned": each(DATES, lambda x: x.dt.tz_localize("Asia/Tokyo")),
    "periods": each(DATES, lambda x: x.dt.to_period("D")),
    "iso text": each(DATES, lambda x: x.dt.strftime("%Y-%m-%d")),
    "named months": each(DATES, lambda x: x.dt.strftime("%d %b %Y")),
    "whole dates": each(DATES, lambda x: pd.to_numeric(x.dt.strftime("%Y%m%d"))),
    "decimal years": each(DATES, lambda x: 1970 + (x - pd.Timestamp(0)).dt.days / 365.25),
}
CONTAINERS = {
    "odd index": lambda t: t.set_axis(np.arange(len(t))[::-1] * 2 + 1),
    "dict of arrays": lambda t: {name: column.array for name, column in t.items()},
    "dict of lists": lambda t: (
        t.to_dict("list") | ({"grade": t.grade.array} if "grade" in t else {})
    ),
    "dict of polars": lambda t: polars(t).to_dict(),
    "polars": polars,
    "polars float32": lambda t: polars(TYPES["float32"](t)),
    "lazy polars": lambda t: polars(t).lazy(),
    "arrow": arrow,
    "arrow dates": lambda t: arrow(TYPES["dates"](t)),
}
FORMS = TYPES | CONTAINERS


def dated(table):
    entry = {"Per": "entered", "Age": "entered - born", "Fu": 0}
    return ms.Lexis(table, entry, {"Per": "left"}, None, "Well", "end", "id")


def aged(table):
    return ms.Lexis(table, {"Age": "age"}, None, "years", "Well", "end", "id")


def times(lex):
    data = lex.collect().data
    return [data[["lex_id", *lex.timescales, "lex_dur", "lex_event"]], data.lex_next.cat.codes]


def by_partition(table):
    """What can be asked of partitioned records too."""
    lex, ages = dated(table), aged(table)
    ill = lex.cut("ill", "Ill", new_timescale="tIll")
    fit = ms.poisson("I(Age - 60) + sex + grade + smoker + I(visits * visits / 1e4)", lex).fit()
    counted = lex.assign(risks="smoker + (bmi > 25.1) + (visits + 200 > 300)").collect()
    return {
        "cut": times(ill),
        "split": times(ages.split(Age=[60.7, 62.3])),
        "window": times(lex.window(Per=("ill", "ill + 2"))),
        "query": times(lex.query("bmi > 25.1 | dose == 0.1 & ~smoker | left < '2003-01-01'")),
        "assign": [counted.data.risks.astype(float)],
        "rates": [ms.rates(ages, {"Age": 0.5, "dose": [0.2, 0.7]}, "sex")[["events", "exposure"]]],
        "occupancy": [ms.occupancy(ages, [61, 62.3], "Age").prob],
        "poisson": [fit.params, fit.bse],
        "threshold": [ms.poisson("I(dose > 0.1) + C(grade)", lex).fit().params],
    }


def in_memory(table):
    lex, ages = dated(table), aged(table)
    cox = ms.cox("dose + grade", ages, "Age").fit()
    model = ms.MultiStateModel({"Well": {"Dead": ms.poisson("Age + sex + dose", lex).fit()}})
    return {
        "cox": [cox.params, cox.bse],
        "weights": [ms.poisson("sex", lex, weights="dose").fit().params],
        "aalen_johansen": [ms.aalen_johansen(ages, [61, 62.3], "Age", by="grade").prob],
        "nelson_aalen": [ms.nelson_aalen(ages, "Age").to_frame()[["time", "estimate"]]],
        "predict": [model.predict(lex, [1, 5], by="sex").prob],
        "net_survival": [
            ms.net_survival(lex, {"sex": ["F", "M"], "rate": [0.1, 0.2]}, 2, by="sex")
        ],
        "cut_many": times(lex.cut_many({"Ill": "ill", "Old": "born + 65"})),
        "start_stop": [ages.to_start_stop(columns=[])],
    }


def side_tables(form):
    """Tables given to records that were built from the plain one."""
    table = people()
    lex = dated(table[["id", "born", "entered", "left", "end"]])
    events = table.loc[table.ill.notna(), ["id", "ill", "dose"]]
    merged = lex.merge(form(table[["id", "dose", "sex", "grade"]]))
    measured = lex.add_covariates(form(events), "ill")
    epi = aged(table[["id", "age", "years", "end"]]).to_frame()
    epi = form(epi.drop(columns=["Age", "lex.dur", "years"]).assign(**{"lex.dur": table.years}))
    visits = table[["id", "entered", "dose", "sex", "grade"]].assign(end="Well")
    visits = pd.concat([visits, visits.assign(entered=table.left, end=table.end.fillna("Well"))])
    panel = ms.panel(
        "I(dose > 0.1) + sex + grade + I(entered - 2000)",
        form(visits.reset_index(drop=True)),
        "id",
        "entered",
        "end",
        [("Well", "Dead")],
        timescales="entered",
    )
    cells = form(table[["visits", "years", "age", "dose", "sex", "grade"]])
    counts = {"events": "visits", "exposure": "years", "timescales": "age"}
    return {
        "panel": [panel.fit().params],
        "grouped": [ms.poisson("age + I(dose > 0.1) + sex + grade", cells, **counts).fit().params],
        "add_events": times(lex.add_events(form(events), "ill", "Ill")),
        "add_covariates": times(measured.query("dose > 0.1")),
        "merge": [ms.poisson("I(dose > 0.1) + sex + grade", merged).fit().params],
        "add_exposure": times(lex.add_exposure(form(events), "ill", "dose * 900", "drug", "dose")),
        "from_frame": times(ms.Lexis.from_frame(epi, "age")),
    }


@cache
def fits():
    table = people().rename(columns={"entered": "first"})
    lex = ms.Lexis(table, {"entered": "first"}, {"entered": "left"}, None, "Well", "end")
    rhs = "I(dose > 0.1) + sex + grade + smoker + I(visits * visits / 1e4)"
    return ms.poisson(f"I(entered - 2000) + {rhs}", lex).fit(), ms.cox(rhs, lex, "entered").fit()


def new_rows(form):
    """Rows given to fits and models. The timescale is named like a column of dates."""
    table = people()[["entered", "dose", "sex", "grade", "smoker", "visits"]].head(8)
    (poisson, cox), new = fits(), form(table)
    model = ms.MultiStateModel({"Well": {"Dead": poisson}})
    start = form(table.assign(lex_state="Well"))
    rates = {"entered": pd.to_datetime(["1999-01-01", "2002-01-01"] * 2), "sex": list("FFMM")}
    rates = form(pd.DataFrame(rates | {"dose": [0.1, 0.2, 0.3, 0.7]}))
    population = ms.hazards.RateTable(rates, "entered", "sex", rate="dose")
    living = table.assign(lex_state="Well", Age=50.5)
    newborn = form(table.head(2).drop(columns=["entered", "grade"]).assign(share=0.5))
    founders = form(living.assign(entered=table.entered.min()))
    open_ = ms.Population(model, 0.05, newborn, "grade", form(living), calendar="entered")
    printed = pd.DataFrame(
        {"Age": ["0", "1-4"] * 2, "sex": list("FFMM"), "q": [0.1, 0.2, 0.3, 0.7]}
    )
    survey = form(printed[["Age", "sex"]].assign(cases=3, n=10))
    banded = ms.MultiStateModel.from_rates(form(printed), "Age")
    at_birth = form(table[["sex", "dose"]].assign(lex_state="Alive"))
    return {
        "project": [open_.project(founders, 2010, "dose", by="sex").counts],
        "population": times(open_.simulate(founders, 2010, rng=1)),
        "sullivan": [ms.life_table(form(printed), "Age").sullivan(survey)],
        "life_table": [banded.life_table(at_birth, [0, 3], weights="dose").expectancy()],
        "predict_rate": [poisson.predict_rate(new)],
        "contrast": [poisson.contrast(new, form(table.head(1))), cox.contrast(new, {"sex": "F"})],
        "cumulative_hazard": [cox.cumulative_hazard(new, [2003, 2005])],
        "predict": [model.predict(start, [1, 3], by="sex", weights="dose").prob],
        "simulate": times(model.simulate(start, 3, n=2, rng=1)),
        "rate table": [population.rate(new)],
    }


@cache
def plain(job):
    return job(pd.DataFrame.copy if job in (side_tables, new_rows) else people())


def assert_as_plain(job, given):
    for name, parts in job(given).items():
        for got, want in zip(parts, plain(job)[name], strict=True):
            got, want = np.asarray(got, dtype=float), np.asarray(want, dtype=float)
            np.testing.assert_allclose(got, want, rtol=1e-7, atol=1e-9, err_msg=name)


def test_the_plain_table_gives_its_own_totals():
    table, (records, _) = people(), plain(by_partition)["cut"]
    assert records.lex_dur.sum() == pytest.approx(
        (table.left - table.entered).dt.days.sum() / 365.25
    )
    assert records.lex_event.sum() == table.end.notna().sum() + table.ill.notna().sum()


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("job", [by_partition, in_memory])
def test_records(job, form):
    assert_as_plain(job, FORMS[form](people()))


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("job", [side_tables, new_rows])
def test_other_tables(job, form):
    assert_as_plain(job, FORMS[form])


@pytest.mark.parametrize("form", ["float32", "iso text", "whole dates"])
def test_partitions(form, tmp_path):
    table = TYPES[form](people())
    for number, part in table.groupby(table.index // 70):
        part.to_parquet(tmp_path / f"{number}.parquet")
    assert_as_plain(by_partition, tmp_path)
    assert_as_plain(by_partition, dd.from_pandas(table, npartitions=2))
    if form != "whole dates":  # of which read_table warns
        assert_as_plain(in_memory, ms.read_table(tmp_path))


def test_time_spans_are_years_in_records():
    table = people().assign(stay=lambda t: t.left - t.entered)
    want = table.stay.dt.days / 365.25
    for form in ("objects", "arrow types", "polars", "arrow", "dict of lists"):
        lex = ms.Lexis(FORMS[form](table), {"t": 0}, None, "stay", "Well", "end")
        np.testing.assert_allclose(lex.data.lex_dur, want, rtol=1e-14)


@pytest.mark.parametrize("column", [list, np.array, pd.Series, pd.Index, pl.Series, pa.array])
def test_times_and_breaks(column):
    lex, ages = dated(people()), aged(people())
    days = pd.to_datetime(["2003-01-01", "2005-07-01"])
    years = (1970 + (days - pd.Timestamp(0)).days / 365.25).tolist()

    def answers(records, clock, at):
        return [
            records.split(**{clock: at}).data.lex_dur,
            ms.rates(records, {clock: at}).exposure,
            ms.band(records.data[clock], at).codes,
            ms.occupancy(records, at, clock).prob,
            ms.aalen_johansen(records, at, clock).prob,
            ms.nelson_aalen(records, clock).to_frame(times=at).estimate,
            ms.cox("1", records, clock).fit().cumulative_hazard({}, at),
        ]

    for records, clock, given, numbers in [
        (lex, "Per", days.to_numpy(), years),
        (lex, "Per", days.date, years),
        (lex, "Per", ["2003-01-01", "1 July 2005"], years),
        (ages, "Age", np.float32([61.7, 62.3]), [61.7, 62.3]),
    ]:
        pairs = zip(
            answers(records, clock, column(given)), answers(records, clock, numbers), strict=True
        )
        for got, want in pairs:
            np.testing.assert_allclose(got, want, rtol=1e-12)
