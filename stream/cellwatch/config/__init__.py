"""Settings and profile files."""
