# @package _global_
# Wind on microphones that gave no training data.
scene: wind
snr: -5
