"""The Faust worker and everything else that talks to a broker."""
