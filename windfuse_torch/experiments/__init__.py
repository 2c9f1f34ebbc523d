"""Training, sweeps, metrics and reports."""
