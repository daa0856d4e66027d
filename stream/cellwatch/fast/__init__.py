"""Per-sample estimators, one a file, and the step that chains them."""
