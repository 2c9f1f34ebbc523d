"""Measuring how late one channel is, and bringing it into step."""
