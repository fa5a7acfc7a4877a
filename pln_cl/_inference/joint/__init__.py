"""Whether a covariate affects any species."""
