"""Which species a covariate affects."""
