"""Natural cubic splines: ``Ns`` and ``Ps``, the placing of their knots, and their basis."""
