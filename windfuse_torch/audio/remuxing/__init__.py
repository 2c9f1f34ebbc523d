"""Remuxing: all that is not the enhanced sound is copied as it was, or named in a warning."""
