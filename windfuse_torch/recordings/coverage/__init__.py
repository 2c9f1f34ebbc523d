"""Checks the result for speech that a channel has and the output lacks.

The channels' roles hold for a whole recording. This folder works second by second, on the sound
that those roles give, and does not use the channel classifier. Files and pipes share it.
"""
