"""The demo: simulated racks, through the real pipeline, on the real dashboard."""
