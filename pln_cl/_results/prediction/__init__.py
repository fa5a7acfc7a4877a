"""Which counts the fit expects."""
