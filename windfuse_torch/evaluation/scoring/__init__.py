"""From sounds to rows of scores, for a sweep's jobs and for folders of finished audio."""
