"""How results show themselves in a terminal and in a notebook."""

import html
from abc import ABC, abstractmethod

import pandas as pd


class Displayed(ABC):
    """A result that shows as a heading over one table."""

    @abstractmethod
    def _heading(self) -> str: ...

    @abstractmethod
    def _shown(self) -> pd.DataFrame: ...

    def __repr__(self) -> str:
        table = self._shown().to_string(max_rows=20, float_format="{:.4f}".format)
        return f"{self._heading()}\n{table}"

    def _repr_html_(self) -> str:
        table = self._shown().to_html(max_rows=20, float_format="{:.4f}".format)
        # The classes stop notebooks from reading a $ in a label as mathematics.
        return (
            f'<div class="tex2jax_ignore mathjax_ignore"><p>{html.escape(self._heading())}</p>'
            f"{table}</div>"
        )
