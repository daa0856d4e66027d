"""`calibrate`: a profile's physics from whatever test data there is."""
