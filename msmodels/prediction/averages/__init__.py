"""The solver's totals, averaged over a study's rows and under its draws.

``_solve`` is the way in. It stands ``_nodes`` in for many rows (placed by ``_likeness``, and given
the rows' ``_slopes``), and shares rows and draws out as ``_tasks``.
"""
