"""How results show themselves in a terminal and in a notebook."""

import html
from abc import ABC, abstractmethod
from collections.abc import Callable

import pandas as pd


def as_html(heading: str, table: str) -> str:
    """A heading over a table, both already HTML."""
    # The classes stop notebooks from reading a $ in a label as mathematics.
    return f'<div class="tex2jax_ignore mathjax_ignore"><p>{heading}</p>{table}</div>'


class Displayed(ABC):
    """A result that shows as a heading over one table."""

    _show_index = True

    @abstractmethod
    def _heading(self) -> str: ...

    @abstractmethod
    def _shown(self) -> pd.DataFrame: ...

    def __repr__(self) -> str:
        return f"{self._heading()}\n{self._formatted(pd.DataFrame.to_string)}"

    def _repr_html_(self) -> str:
        return as_html(html.escape(self._heading()), self._formatted(pd.DataFrame.to_html))

    def _formatted(self, write: Callable[..., str]) -> str:
        table = self._shown()
        return write(table, max_rows=20, index=self._show_index, float_format="{:.4f}".format)
