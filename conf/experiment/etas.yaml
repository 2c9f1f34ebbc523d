# @package _global_
# The weight of the acoustic microphone, which the paper fixes at 0.4.
seconds: 4
snr: -5
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      eta: 0.05,0.2,0.4,0.6,0.8,0.95
