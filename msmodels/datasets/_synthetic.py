"""A synthetic diabetes register, drawn by our own simulator."""

from numbers import Integral

import numpy as np
import pandas as pd

from msmodels.errors import MsmodelsError
from msmodels.numerics._arrays import Floats
from msmodels.numerics.parallel._chunks import Rng, root_seed, stream
from msmodels.prediction._model import MultiStateModel

_OPENS, _CLOSES = 1995.0, 2010.0


def _to_insulin(f: pd.DataFrame) -> Floats:
    early = 1 + 8 * np.exp(-4 * f["DMdur"])
    return 0.028 * early * np.exp(-0.025 * (f["Age"] - 60) + 0.3 * (f["sex"] == "M"))


def _death(f: pd.DataFrame) -> Floats:
    risk = 0.08 * (f["Age"] - 60) - 0.03 * (f["Per"] - 2000) + 0.4 * (f["sex"] == "M")
    return 0.017 * np.exp(risk)


def _death_on_insulin(f: pd.DataFrame) -> Floats:
    return _death(f) * (1.7 + 2 * np.exp(-2 * f["tIns"]))


def synthetic_register(n: int = 10_000, rng: Rng = None) -> pd.DataFrame:
    """Draw a synthetic diabetes register with the columns of Epi's ``DMlate``.

    Parameters
    ----------
    n : int
        The number of persons.
    rng : int or numpy.random.Generator, optional
        The source of randomness.

    Returns
    -------
    DataFrame
        ``sex`` and, as decimal years, the dates of birth (``dobth``), diagnosis (``dodm``),
        death (``dodth``), first tablets (``dooad``), first insulin (``doins``) and exit
        (``dox``). What did not happen is missing.

    Notes
    -----
    Half are men. Diagnosis is uniform over 1995 to 2010, at 95 times a Beta(6, 3.5) years of
    age, and follow-up ends in 2010. With ``male`` 0 or 1, the yearly rates are::

        insulin           0.028 (1 + 8 exp(-4 DMdur)) exp(-0.025 (Age - 60) + 0.3 male)
        death             0.017 exp(0.08 (Age - 60) - 0.03 (Per - 2000) + 0.4 male)
        death on insulin  death (1.7 + 2 exp(-2 tIns))

    Tablets start at the rate 0.2 and affect nothing.

    Examples
    --------
    >>> import msmodels as ms
    >>> ms.datasets.synthetic_register(500, rng=1).columns.tolist()
    ['sex', 'dobth', 'dodm', 'dodth', 'dooad', 'doins', 'dox']
    """
    if not isinstance(n, Integral) or n < 1:
        raise MsmodelsError(f"n must be a whole number of persons above 0, not {n!r}.")
    generator = stream(root_seed(rng))
    sex = np.where(generator.random(n) < 0.5, "M", "F")
    diagnosed, age = generator.uniform(_OPENS, _CLOSES, n), 95 * generator.beta(6, 3.5, n)
    start = pd.DataFrame({"lex_state": "DM", "Per": diagnosed, "Age": age, "DMdur": 0, "sex": sex})
    model = MultiStateModel(
        {"DM": {"Ins": _to_insulin, "Dead": _death}, "Ins": {"Dead": _death_on_insulin}},
        timescales={"Per": None, "Age": None, "DMdur": None, "tIns": "Ins"},
    )
    records = model.simulate(start, _CLOSES - diagnosed, rng=generator).data

    def date_of(state: str) -> Floats:
        dates, moves = np.full(n, np.nan), records[records.lex_event & (records.lex_next == state)]
        dates[moves.lex_id] = moves.Per + moves.lex_dur
        return dates

    died, tablets = date_of("Dead"), diagnosed + generator.exponential(1 / 0.2, n)
    left = np.fmin(died, _CLOSES)
    dates = {"dobth": diagnosed - age, "dodm": diagnosed, "dodth": died}
    dates |= {"dooad": np.where(tablets < left, tablets, np.nan), "doins": date_of("Ins")}
    return pd.DataFrame({"sex": sex, **dates, "dox": left})
