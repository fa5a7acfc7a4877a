"""Hypothesis tests, on arrays."""
