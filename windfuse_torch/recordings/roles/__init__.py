"""What each channel of a recording is: measured, classified, and turned into a plan."""
