"""Estimation: arrays in, arrays out. Nothing here knows labels, pandas or statsmodels."""
