"""Inference on arrays: covariances, intervals and tests. Nothing here knows labels."""
