"""Inputs: formulas, tables and files become checked, aligned arrays."""
