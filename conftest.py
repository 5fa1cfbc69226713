"""Settings for the tests and the docstring examples alike."""

import gc
import os
import sys
from importlib.util import find_spec

import pytest
from hypothesis import settings

os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.pop("TQDM_DISABLE", None)  # the bars are tested
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")
_NEED_LIFELINES = ["msmodels/adapters/_lifelines*.py", "msmodels/regression/parametric/*.py"]
collect_ignore_glob = [] if find_spec("lifelines") else _NEED_LIFELINES
collect_ignore = [] if find_spec("rdata") else ["msmodels/inputs/files/_r_parser.py"]


@pytest.fixture(autouse=True)
def close_figures():
    yield
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")


def pytest_collection_finish():
    # Otherwise every full collection walks the libraries and thousands of test items.
    gc.freeze()
