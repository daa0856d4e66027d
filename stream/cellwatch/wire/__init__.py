"""Decoding and encoding of messages and saved state."""
