"""What each channel of a recording is: measured, judged, and turned into a plan."""
