"""Mixing, metrics, the sweep with its report, and the demo."""
