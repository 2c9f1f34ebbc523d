# @package _global_
# The test recordings in unfamiliar wind. docs/reproduction.md adds what each table needs.
method: learned
recordings: recordings
data: ${recordings}/pairs/test
noise: ${recordings}/outdoors/wind
speaker: (.+)_  # All of a name but its last word.
seconds: 5
snr: -5
hydra:
  mode: MULTIRUN
