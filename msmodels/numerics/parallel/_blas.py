"""The former home of ``one_blas_thread``."""

from msmodels.numerics.parallel._chunks import one_blas_thread as one_blas_thread
