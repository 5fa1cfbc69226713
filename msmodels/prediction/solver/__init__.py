"""The state probabilities of some start rows, without simulation.

- ``_plan`` divides the model into Markov blocks. A Markov model is a single block.
- ``_cohorts`` gives the hazards of cohorts: the lives of a row that enter a block at one time.
- ``_flows`` cuts time into cells, at ``_jumps`` and ``_windows`` too, and ``_carry`` takes lives
  across them.
- ``_renewal`` needs no more than that for a single block. For several, it follows a cohort from
  each node of an ``_entry_grid``, links them in a ``_network`` by the renewal equations, and
  refines the grid until the error is small enough.
- ``_landmarks`` lets rows on one life line share a backward pass.
- ``_derivatives`` goes back over the same cells with the ``_adjoint``, for the delta method.
"""
