"""Reliability of all the cells that share a profile."""
