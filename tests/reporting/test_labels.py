"""States and groups may be any labels, and inputs are left as they were."""

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import msmodels as ms
from tests.empirical.cases import thin


def results(h, i, d, g):
    model = ms.MultiStateModel({h: {i: 0.3, d: 0.1}, i: {d: 0.2}})
    start = pd.DataFrame({"lex_state": pd.Series([h, h], dtype=object), "g": g})
    lives = model.simulate(start, 5, n=100, rng=1)
    before, rates = lives.data.copy(), ms.rates(lives, {"time": [0, 2]}, "g")
    tables = [
        ms.occupancy(lives, 3, by="g").to_frame(),
        ms.aalen_johansen(lives, 3, start_time=1, start_state=[h, i], by="g").to_frame(),
        ms.aalen_johansen(lives, 3, by="g").time_in_state(values={i: 2}),
        ms.nelson_aalen(lives, by="g").to_frame(3),
        rates,
        ms.life_table(rates, "time", start=i).expectancy(status_based=True),
    ]
    counts = ms.paths(lives, "g")["count"], ms.actuarial_table(lives, [0, 2], by="g")["q"]
    pd.testing.assert_frame_equal(lives.data, before)
    return pd.concat([*(table["estimate"].reset_index(drop=True) for table in tables)]), *counts


@thin
@pytest.mark.parametrize(
    "labels",
    [
        (2, 0, 1, pd.array([1, None], "Int64")),
        (("a", 1), ("b", 2), ("c", 3), pd.to_datetime(["2000-01-01", None])),
        (("a", 1), "NA", 3, [1, "x"]),
    ],
)
def test_labels_change_nothing(labels):
    for found, expected in zip(results(*labels), results(*"HID", ["a", "b"]), strict=True):
        assert_allclose(found, expected)
