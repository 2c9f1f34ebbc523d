# @package _global_
# The paper's second experiment.
seconds: 4
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      method: fusion,acoustic,contact,mvdr,color
      snr: -10,-5,0,5
