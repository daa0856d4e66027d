"""Alert rules and their firing and resolved state."""
