"""Random terms: what they are, a species' likelihood with them, and its maximum."""
