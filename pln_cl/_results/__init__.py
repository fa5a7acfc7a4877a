"""Results: inference, prediction, summaries and plots, with the user's labels on them."""
