import numpy as np
import pytest

import msmodels as ms

DAYS = {"age": [3200, 9000, 15_000, 23_000], "days": 400, "to": list("DHDD"), "dose": [1, 2, 4, 3]}
LEX = ms.Lexis(DAYS, {"Age": "age"}, duration="days", entry_state="H", exit_state="to")
USUAL = {"lex_state": "H", "Age": 18_000, "dose": 2}


@pytest.fixture(params=["fitted", "loaded"])
def model(request, tmp_path):
    model = ms.MultiStateModel({"H": {"D": ms.poisson("Age + dose", LEX).fit()}})
    model.save(tmp_path / "model.msm")
    return model if request.param == "fitted" else ms.load(tmp_path / "model.msm")


@pytest.mark.parametrize(
    "change, message",
    [
        (
            {"Age": 50},
            "'Age' is 50 in start .* H -> D was fitted to values from about 3000 to 24000",
        ),
        ({"dose": np.array([2, 5])}, r"'dose' is 5 in start \(rows 1\).* about 1 to 4"),
    ],
)
def test_a_start_far_from_the_data_warns_once(model, change, message):
    model.predict(USUAL, [100])
    for run in (model.predict, model.simulate):
        with pytest.warns(ms.MsmodelsWarning, match=message) as caught:
            run(USUAL | change, 100)
        assert len(caught) == 1
