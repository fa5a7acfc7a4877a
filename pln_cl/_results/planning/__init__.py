"""How many samples the next study needs."""
