"""Test mixtures, the sweep with its scores and its report, and the demo."""
