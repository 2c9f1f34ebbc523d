"""The `windfuse` command."""
