import numpy as np
import pytest

import msmodels as ms
from tests.regression.poisson.cases import cohort, three_states


@pytest.mark.parametrize(
    "make",
    [
        lambda d: d.t,
        lambda d: (d.t * 365.25).round(),
        lambda d: d.age + d.t,
        lambda d: np.log(d.t) * (d.sex == "M"),
    ],
)
@pytest.mark.parametrize("split", [False, True])
def test_the_time_of_exit_is_recognised_under_any_name(make, split):
    lex = cohort().split(Age=5) if split else cohort()
    lex = lex.assign(z=make(lex.data).to_numpy())
    for model in (lambda: ms.poisson("x:z", lex), lambda: ms.cox("I(x * z)", lex, "Age")):
        with pytest.warns(ms.MsmodelsWarning, match="'z' holds the time at which"):
            model()


def test_the_end_of_a_later_state_is_the_future_too():
    with pytest.warns(ms.MsmodelsWarning, match="'t' holds the time at which"):
        ms.poisson("t", three_states(), "H", "I")


def test_the_planned_end_and_the_age_at_entry_are_covariates():
    lex = cohort()
    planned = lex.data.t + lex.data.d * np.random.default_rng(1).uniform(0, 5, 400)
    assert ms.poisson("planned + age", lex.assign(planned=planned)).fit().converged
    data = {"age": np.arange(50.0, 90), "to": ["D", "H"] * 20}
    yearly = ms.Lexis(data, {"Age": "age"}, duration=1, entry_state="H", exit_state="to")
    assert ms.poisson("age", yearly).fit().converged
