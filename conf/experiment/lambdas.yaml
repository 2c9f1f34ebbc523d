# @package _global_
# The paper's first experiment. Its text names only the middle value, 257^-0.5.
seconds: 4
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      method: acoustic,contact,fusion
      lambda: 0.01,0.0624,0.3
      snr: -5,5
