"""Profiles, cell physics, and the types that pass between stages."""
