"""Offline work on recordings: calibrate, train, validate, sensitivity."""
