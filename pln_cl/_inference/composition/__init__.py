"""What reads are relative to."""
