"""Whether the results can be trusted."""
