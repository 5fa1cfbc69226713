"""Formulas: from text and records to a design that can be rebuilt on new rows.

The way runs through ``_formula`` and ``_parse`` (terms), ``_compile`` (each factor's expression,
which learns from ``_training``) and ``_factor`` to ``_term`` and ``_design``, which evaluate it.
"""
