"""Plots. matplotlib is slow to import, so that waits until one is drawn."""
