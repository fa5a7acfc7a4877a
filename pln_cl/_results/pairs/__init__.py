"""Which species covary."""
