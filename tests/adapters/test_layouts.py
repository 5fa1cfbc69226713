"""A library's next release may rename what an adapter reads. That never changes a number."""

import re
from pathlib import Path

import numpy as np
import pytest
import statsmodels.formula.api as smf

import msmodels as ms
from tests.adapters.external import quietly
from tests.adapters.test_contract import DATA, KINDS, POISSON, SPLIT, regression, survival

ADAPTERS = Path(ms.__file__).with_name("adapters")
READ = {
    word for path in ADAPTERS.glob("*.py") for word in re.findall(r'(?<=[."])\w+', path.read_text())
} - {"_results", "normalized_cov_params", "regressors"}  # the libraries break without these
FITS = {
    kind: KINDS[kind]
    for kind in [
        *("GLM", "Poisson", "GEE", "GLMGam", "PHReg", "CoxPHFitter", "CoxTimeVaryingFitter"),
        *("Cox spline", "Cox piecewise", "WeibullAFTFitter", "WeibullFitter", "KaplanMeierFitter"),
    ]
} | {
    "clustered Cox": lambda: regression("CoxPHFitter", {"formula": "x", "cluster_col": "g"}),
    "offset": lambda: smf.glm("d ~ x", SPLIT, offset=np.log(SPLIT.lex_dur), **POISSON).fit(),
}


def holders(fit):
    """The fit, and the library's objects inside it."""
    yield fit
    for name in ("_model", "_results", "model", "data", "regressors", "smoother"):
        if type(inner := vars(fit).get(name)).__module__.startswith(("lifelines", "statsmodels")):
            yield from holders(inner)


def numbers(fit, options):
    transition = ms.as_transition(fit, "t", **options)
    estimates = [np.ravel(x) for x in (transition.params, transition.cov) if x is not None]
    return np.concatenate([[survival(transition, 0), survival(transition, 1)], *estimates])


@pytest.mark.parametrize("kind", FITS)
def test_a_missing_attribute_gives_the_same_numbers_or_a_clear_error(kind):
    options = {"data": DATA} if kind == "CoxTimeVaryingFitter" else {}
    refused = {}
    with quietly():
        fit = FITS[kind]()
        before = numbers(fit, options)
        for holder in list(holders(fit)):
            for name in sorted(READ & vars(holder).keys()):
                value = vars(holder).pop(name)
                try:
                    assert numbers(fit, options) == pytest.approx(before, rel=1e-9), name
                except ms.MsmodelsError as error:
                    refused[name] = str(error)
                vars(holder)[name] = value
    assert any("does not know" in message for message in refused.values())
    if "_central_values" in {name for holder in holders(fit) for name in vars(holder)}:
        assert "_central_values" in refused  # it feeds guards, whose loss would change no number
