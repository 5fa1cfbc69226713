"""Every kind of record in format version 1.

Each release must read the files of all earlier ones. So add kinds freely, but give a new field a
default in ``build``, raise the format version with it, and never rename or remove anything.
"""

from msmodels.storage import _schema_fits, _schema_models, _schema_parts

SCHEMA = [*_schema_fits.KINDS, *_schema_parts.KINDS, *_schema_models.KINDS]
TOP_KINDS = ("model", "combined model", "poisson results", "cox results", "parametric results")
