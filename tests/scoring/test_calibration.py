import numpy as np
import pytest
from numpy.testing import assert_allclose

import msmodels as ms
from tests.scoring.cohorts import competing, inverse_weights, lexis, people, risk_of_death


def test_equal_risks_stay_together_and_meet_their_own_cumulative_incidence():
    table = people(200)
    found = ms.check_calibration(competing(0.04), lexis(table).split(t=1), 3, "Dead").to_frame()
    # Within a group, the Aalen-Johansen estimate is the censoring-weighted share of cases.
    weights = inverse_weights(table, np.ones(200), 3, table.x.to_numpy())
    cases = weights * ((table.end == "Dead") & (table.years <= 3))
    groups = table.assign(risk=risk_of_death(table, 0.04, 3), cases=cases).groupby("x")
    assert found.persons.tolist() == groups.size().tolist()
    assert_allclose(found[["predicted", "observed"]], groups[["risk", "cases"]].mean(), atol=1e-6)
    assert ((found.lower < found.observed) & (found.observed < found.upper)).all()


def test_groups_are_quantiles_of_the_risk():
    table = people(120).assign(x=np.linspace(4, 1, 120))
    found = ms.check_calibration(competing(0.04), lexis(table), 3, "Dead", groups=4).to_frame()
    means = risk_of_death(table, 0.04, 3).reshape(4, 30).mean(axis=1)[::-1]
    assert_allclose(found.predicted, means, atol=1e-6)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((50, "Dead"), "nobody is followed"),
        (([1, 2], "Dead"), "one number"),
        ((2, "dead"), "Did you mean 'Dead'"),
        ((2, "Dead", 0), "groups must be"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(ms.MsmodelsError, match=message):
        ms.check_calibration(competing(0.04), lexis(people()), *arguments)
