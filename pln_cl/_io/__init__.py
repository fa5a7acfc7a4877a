"""Files: bytes become tables, and a saved fit's contents become an archive."""
