"""State probabilities without simulation.

``_solve`` is the way in. It shares a study's rows and draws out as tasks, and each goes down:

- ``_plan`` divides the model into Markov blocks. A Markov model is a single block.
- ``_cohorts`` gives the hazards of cohorts: the lives of a row that enter a block at one time.
- ``_flows`` integrates the forward equations of cohorts through their block.
- ``_renewal`` needs no more than that for a single block. For several, it follows a cohort from
  each node of an ``_entry_grid``, links them in a ``_network`` by the renewal equations, and
  refines the grid until the error is small enough.
"""
