"""Sparse coding: the composite dictionary, and the solvers that work on it."""
