"""Sparse coding and dictionary learning: the tuned forms of Algorithms 1 and 2."""
