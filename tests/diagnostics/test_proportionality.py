import numpy as np
import pytest
from numpy.testing import assert_allclose

import msmodels as ms
from tests.regression.records import SYNTHETIC, R, lexis


@pytest.mark.parametrize("transform", ["km", "identity", "log"])
@pytest.mark.parametrize("case", [case for case in R["cox"] if not case["weighted"]])
def test_equals_cox_zph(case, transform):
    strata = "s" if case["stratified"] else None
    fit = ms.cox("x + g", lexis(SYNTHETIC).split(t=2), "t", strata=strata, ties=case["ties"]).fit()
    table = ms.proportionality_test(fit, transform=transform)
    assert_allclose(table["statistic"], case["zph"][transform], rtol=1e-6)
    assert table["df"].to_dict() == {"x": 1, "g": 2, "GLOBAL": 3}


def test_with_sampling_weights_the_test_keeps_its_size():
    rng = np.random.default_rng(0)

    def statistic():
        x, w = rng.normal(size=200), rng.choice([10, 100], 200)
        lex = lexis({"exit": rng.exponential(np.exp(-x / 2)), "d": 1, "x": x, "w": w})
        fit = ms.cox("x", lex, "t", weights="w").fit()
        return ms.proportionality_test(fit, transform=np.tanh).loc["x", "statistic"]

    # Chi-squared on 1 degree of freedom has mean 1 and variance 2. Unadjusted, the mean is 90.
    assert np.mean([statistic() for _ in range(60)]) == pytest.approx(1, abs=4 * np.sqrt(2 / 60))


def test_an_aliased_term_is_not_tested():
    with pytest.warns(ms.MsmodelsWarning, match="aliased"):
        fit = ms.cox("x + g + I(2 * x)", lexis(SYNTHETIC), "t").fit()
    x, g, together = R["cox"][0]["zph"]["km"]
    assert_allclose(ms.proportionality_test(fit)["statistic"], [x, g, np.nan, together], rtol=1e-6)


def test_refusals():
    lex = lexis(SYNTHETIC)
    with pytest.raises(ms.MsmodelsError, match=r"needs a fit of ms\.cox"):
        ms.proportionality_test(ms.poisson("x", lex).fit())
    with pytest.raises(ms.MsmodelsError, match="nothing to test"):
        ms.proportionality_test(ms.cox("1", lex, "t").fit())
    with pytest.raises(ms.MsmodelsError, match="Unknown transform 'kn'"):
        ms.proportionality_test(ms.cox("x", lex, "t").fit(), transform="kn")
    with pytest.raises(ms.MsmodelsError, match="finite number for each event time"):
        ms.proportionality_test(ms.cox("x", lex, "t").fit(), transform=lambda t: np.log(t - 5))
