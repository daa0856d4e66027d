"""Learning how a type of cell ages, from cells that have."""
