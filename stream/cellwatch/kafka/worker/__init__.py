"""The Faust worker. `run.py` starts it; `owner.py` holds the order that loses nothing."""
