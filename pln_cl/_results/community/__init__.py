"""What shapes the community as a whole."""
