"""Solutions: their fields, statistics and files."""
