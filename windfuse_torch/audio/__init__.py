"""Reading, aligning and writing sound, for `enhance`, `train` and `sweep` alike."""
