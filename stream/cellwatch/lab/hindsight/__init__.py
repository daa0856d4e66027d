"""Forecasts set against what happened later in the same recording."""
