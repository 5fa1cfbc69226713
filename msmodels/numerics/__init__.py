"""Array kernels that several rooms share. Internal."""
