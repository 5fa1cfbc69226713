"""The hidden first cell of every page with examples: how results are shown."""

import os
import warnings

import numpy
import pandas
from IPython import get_ipython
from matplotlib.axes import Axes

os.environ["TQDM_DISABLE"] = "1"
pandas.set_option("display.max_rows", 14, "display.min_rows", 8, "display.precision", 4)

_shell = get_ipython()
_shell.run_line_magic("matplotlib", "inline")


def _show_array(array: numpy.ndarray) -> None:
    if not (array.size and isinstance(array.flat[0], Axes)):
        print(repr(array))


# A plot shows its figure, and not the Axes that it returns.
_display = _shell.display_formatter.ipython_display_formatter
_display.for_type(Axes, lambda axes: None)
_display.for_type(numpy.ndarray, _show_array)

# As in the tests: what our libraries find deprecated in each other is not ours to mend.
warnings.simplefilter("error")
for _kind in (DeprecationWarning, PendingDeprecationWarning):
    warnings.filterwarnings("ignore", category=_kind, module="(?!msmodels|__main__)")
