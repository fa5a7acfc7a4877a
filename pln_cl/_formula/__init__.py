"""Formulas: both sides become tables, for the fitted sites and for new ones."""
