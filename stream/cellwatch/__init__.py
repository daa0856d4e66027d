"""Charge, core temperature, end of discharge and end of life for every cell in a fleet."""

__version__ = "0.1.0"
