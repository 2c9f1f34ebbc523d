# @package _global_
name: speech
channel: 0
bandwidth: 8000       # Hz; atoms are zero above it, and the solver skips those bins
level: 0.12           # RMS that each clip is scaled to; lower gives sparser codes
