"""A sweep's jobs: their settings and systems, and running and resuming them."""
