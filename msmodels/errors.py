"""The exception and warning classes."""

__all__ = ["MsmodelsError", "MsmodelsWarning"]


class MsmodelsError(ValueError):
    """Input that cannot give a right answer. The message says what, where and what to do.

    Examples
    --------
    >>> import msmodels as ms
    >>> issubclass(ms.MsmodelsError, ValueError)
    True
    """


class MsmodelsWarning(UserWarning):
    """A result that stands, with something that its reader should know.

    Examples
    --------
    >>> import warnings, msmodels as ms
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", ms.MsmodelsWarning)  # stop at the first one
    """
