"""The seeded test mixtures: clean speech, and all that disturbs it."""
