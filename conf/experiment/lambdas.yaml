# @package _global_
# The paper's first experiment. Its text names only 257^-0.5; at the last value, few codes are left.
seconds: 4
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      method: acoustic,contact,fusion
      lambda: 0.0624,1,4,16,64,256
      snr: -5,5
