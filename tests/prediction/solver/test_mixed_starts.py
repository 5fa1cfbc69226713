"""Rows that differ only in their state are carried as one."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm

import msmodels as ms


@pytest.mark.parametrize("size", [3, 8])
def test_a_mix_of_states_against_the_matrix_exponential(size):
    ratio = ms.hazards.Ratio(1, 0.5, 2)
    moves = {i: {j: ratio * (lambda f: f["k"])} for i, j in pairwise(range(size + 1))}
    start = pd.DataFrame({"lex_state": [2, 0, 1, 2, size], "k": [1, 1, 2, 2, 1], "w": range(1, 6)})
    model = ms.MultiStateModel(moves, timescales={})
    found = model.predict(start, [1.5], weights="w", ci=0.95, variance="delta")
    chain = np.eye(size + 1, k=1) - np.diag([1] * size + [0])
    rows = [(w / 15 * expm(1.5 * k * chain)[state], k) for state, k, w in start.to_numpy()]
    assert_allclose(found.prob.iloc[0], sum(row for row, _ in rows), atol=1e-7)
    slope = sum(1.5 * k * row @ chain for row, k in rows)
    assert_allclose(found.se.iloc[0], np.abs(slope) * np.log(2) / 1.959964, atol=1e-6)
