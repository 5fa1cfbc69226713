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


@pytest.mark.parametrize("factor", [20, lambda f: f["k"]])
def test_simultaneous_jumps_of_two_processes_count_with_their_factors(factor):
    def run(jump, factor, k):
        hazard = ms.hazards.Cumulative([1], [jump]) * factor
        switch = ms.MultiStateModel({"off": {"on": hazard}}, {})
        ms.combine({"a": switch, "b": switch}).predict({"a": "off", "b": "off", "k": k}, 1)

    with pytest.warns(ms.MsmodelsWarning, match="jump at the same times"):
        run(0.02, factor, 20)
    run(0.4, lambda f: f["k"], 0.05)


class Exposure(ms.Transition):
    timescales, params, cov = (), np.array([2.0]), np.array([[0.1]])

    def rate(self, frame):
        return np.where(frame["x"] == 1, self.params[0], 1.0)


class Forgetful(Exposure):
    def rate(self, frame):
        return np.ones(len(frame))


class Idle(Exposure):
    def with_params(self, params):
        return self


@pytest.mark.parametrize("kind", [Forgetful, Idle])
def test_intervals_warn_of_params_that_cannot_reach_the_rate(kind):
    model, start = ms.MultiStateModel({"H": {"D": kind()}}), {"lex_state": "H", "x": 1}
    model.predict(start, 1)
    with pytest.warns(ms.MsmodelsWarning, match="does not change with its params"):
        model.predict(start, 1, ci=0.95, draws=10, rng=1)
    with pytest.warns(ms.MsmodelsWarning, match="does not change with its params"):
        model.simulate(start, 1, draws=2, rng=1)


def test_params_that_only_other_rows_need_are_not_called_unused():
    model = ms.MultiStateModel({"H": {"D": Exposure()}})
    risk = model.predict({"lex_state": "H", "x": 0}, 1, ci=0.95, draws=10, rng=1)
    assert risk.se["D"].item() == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize("n", [10**13, 1e30])
def test_a_number_of_lives_that_nobody_means_is_refused_at_once(n, tmp_path):
    model = ms.MultiStateModel({"H": {"D": 0.1}})
    with pytest.raises(ms.MsmodelsError, match="the limit is 100,000,000,000"):
        model.predict("H", 1, method="simulate", n=n)
    with pytest.raises(ms.MsmodelsError, match="the limit is 100,000,000,000"):
        model.simulate("H", 1, n=n, path=tmp_path / "lives")
    with pytest.raises(ms.MsmodelsError, match="the limit is 1,000,000"):
        model.simulate("H", 1, draws=10**9)
