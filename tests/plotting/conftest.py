import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import msmodels as ms


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@pytest.fixture
def ax():
    return Figure().subplots()


@pytest.fixture(scope="package")
def four():
    """1: Well 2, Ill 3, dies. 2: Well 4, dies. 3: Well 6. 4: Ill 5. Ages 50, 60, 70 and 80."""
    data = pd.DataFrame({"age": [50, 60, 70, 80], "years": [5, 4, 6, 5], "sex": list("FMFM")})
    data = data.assign(end=["Dead", "Dead", "Well", "Well"], ill=[2002, np.nan, np.nan, 1999])
    clocks = {"Per": 2000, "Age": "age"}
    lex = ms.Lexis(data, clocks, duration="years", entry_state="Well", exit_state="end")
    return lex.cut("ill", "Ill", new_timescale="tIll")


@pytest.fixture(scope="package")
def cohort():
    """Synthetic: 400 persons with two clocks, a factor and a number."""
    rng, n = np.random.default_rng(1), 400
    data = pd.DataFrame({"age": rng.uniform(50, 70, n), "bmi": rng.normal(26, 3, n)})
    life, ill = rng.exponential(8, n), rng.exponential(8, n)
    data = data.assign(sex=rng.choice(["F", "M"], n), years=life.clip(max=10), ill=ill)
    exit_state = np.where(life < 10, "Dead", "Well")
    clocks = {"t": 0, "Age": "age"}
    lex = ms.Lexis(data, clocks, duration="years", entry_state="Well", exit_state=exit_state)
    return lex.cut("ill", "Ill")
