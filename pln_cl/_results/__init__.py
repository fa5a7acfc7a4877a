"""Results: the labelled front over inference, prediction, summaries and plots."""
