"""How results are shown: words, summaries and figures."""
