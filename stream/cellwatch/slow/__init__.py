"""Per-cycle estimators, one a file, and the forecast that joins them."""
