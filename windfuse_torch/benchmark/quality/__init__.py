"""The tables of docs/results.md that `scripts/measure_quality.py` measures on recordings."""
