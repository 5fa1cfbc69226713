import numpy as np
import pytest

import msmodels as ms


def test_a_fit_recovers_the_stated_model():
    table = ms.datasets.synthetic_register(20_000, rng=1)
    lex = ms.Lexis(
        table,
        {"Per": "dodm", "Age": "dodm - dobth"},
        {"Per": "dox"},
        entry_state="DM",
        exit_state=np.where(table.dodth.notna(), "Dead", "DM"),
    ).cut("doins", "Ins")
    fit = ms.poisson("I(Age - 60) + I(Per - 2000) + sex", lex, "DM", "Dead").fit()
    assert (np.abs(fit.params - [np.log(0.017), 0.08, -0.03, 0.4]) < 4 * fit.bse).all()


def test_the_seed_decides_and_dates_are_in_order():
    table = ms.datasets.synthetic_register(300, rng=2)
    assert table.equals(ms.datasets.synthetic_register(300, rng=2))
    for date in ("dodth", "dooad", "doins"):
        assert not ((table[date] <= table.dodm) | (table[date] > table.dox)).any()


def test_n_is_a_count():
    with pytest.raises(ms.MsmodelsError, match="whole number"):
        ms.datasets.synthetic_register(0)
