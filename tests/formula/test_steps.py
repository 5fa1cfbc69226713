"""The steps that a term declares, against those seen on a fine grid."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from msmodels.formula._design import Design
from msmodels.timescales._integrate import cut_life_lines

PER = np.linspace(2000.00013, 2010.99987, 60_001)
DATA = pd.DataFrame({"Per": PER, "t": PER - 2000, "x": 1.5})
CLOCKS = ["Per", "t"]


def own(per):
    return per > 2004


def term_of(code):
    return Design.build(f"0 + I({code})", DATA, env=globals(), clocks=CLOCKS).terms[0]


@pytest.mark.parametrize(
    "code",
    [
        "Per.between(2008, 2010)",
        "Per.between(left=2009, right=2009.02, inclusive='left')",
        "Per.ge(2003.5)",
        "Per % 1 < 0.25",
        "np.mod(Per - 0.1, 2) > 1.5",
        "np.floor(Per % 1 * 12) == 11",
        "np.isin(np.floor(12 * Per) % 12, [0, 1, 11])",
        "(Per % 1).between(0.4, 0.6)",
        "Per // 2.5",
        "(-Per) // 3",
        "Per // 2 == 1002",
        "Per.astype(int) % 2",
        "np.floor(Per).isin([2003, 2007])",
        "np.ceil(t) >= 3",
        "np.round(Per)",
        "np.round(Per, 1) == 2004.3",
        "np.round(Per, 6) > 2004",
        "np.where(Per > 2005, t, 0) > 7",
        "np.where(t % 1 < 0.5, 2, x)",
        "np.select([t < 1, t < 4], [1, 2], 3)",
        "np.abs(Per - 2009) < 0.01",
        "(Per - 2005) ** 2 < 4",
        "np.log(t) > 1",
        "np.sin(2 * np.pi * Per) > 0.5",
        "np.cos(t) < 0.2",
        "np.minimum(t, 5) > 3",
        "np.sign(np.log(t))",
        "np.isnan(np.log(t - 3))",
        "band(Per, 4) == '[2004, 2008)'",
        "pd.cut(t, right=False, labels=False, bins=[0, 3, 20])",
        "np.digitize(np.sqrt(t), [1, 2])",
        "own(np.floor(Per))",
    ],
)
def test_every_step_is_listed(code):
    term = term_of(code)
    assert term.dependence.listed(CLOCKS)
    found = term.dependence.breaks_within({"Per": (2000, 2011), "t": (0, 11)})
    listed = np.sort(np.append(found.get("Per", []), np.add(found.get("t", []), 2000)))
    seen = np.flatnonzero(np.diff(term.matrix(DATA, len(DATA))[:, -1]))
    assert len(seen)
    assert (
        np.searchsorted(listed, PER[seen + 1] + 1e-9) > np.searchsorted(listed, PER[seen] - 1e-9)
    ).all()
    assert len(listed) <= 12 * len(seen)


@pytest.mark.parametrize(
    "code",
    [
        "own(Per)",
        "t * x > 4",
        "t * t % 3",
        "np.tan(t)",
        "np.round(Per, 6)",
        "np.log(t) > x",
        "np.floor(np.exp(t / 5))",
        "band(t * t, [4]) == '[4, inf)'",
    ],
)
def test_what_cannot_be_listed_is_not_called_smooth(code):
    dependence = term_of(code).dependence
    assert not dependence.smooth(CLOCKS) and not dependence.listed(CLOCKS)


def test_a_step_at_each_persons_own_time_is_known_but_not_listed():
    dependence = term_of("t > x").dependence
    assert dependence.smooth(CLOCKS) and not dependence.listed(CLOCKS)


def test_a_narrow_peak_is_marked():
    marks = term_of("np.exp(-((Per - 2009) / 0.01) ** 2)").dependence.breaks["Per"]
    assert_allclose(marks - 2009, [-0.04, -0.02, -0.01, 0, 0.01, 0.02, 0.04], atol=1e-9)


def test_life_lines_are_cut_at_each_season():
    points = term_of("Per % 1 < 0.25").dependence.breakpoints
    starts = {"Per": np.array([1900.5, np.nan, 2100.0])}
    pieces = cut_life_lines(starts, CLOCKS, np.array([1.0, 1, 1.1]), points)
    assert_allclose(pieces.right, [0.5, 0.75, 1, 1, 0.25, 1, 1.1])
