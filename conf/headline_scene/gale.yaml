# @package _global_
# Wind that overloads the microphone.
scene: gale
snr: -18
clipping: 0.2
