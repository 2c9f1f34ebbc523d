# Dictionary training: the paper's Algorithm 1. See docs/training.md.
defaults:
  - _self_
  - dict: speech

data: null            # folder, glob, file, list file or [a,b]; "libritts"; null is the demo sample
minutes: 10           # cap on the audio, chosen at random; null takes all
download_to: data     # where data=libritts is kept
atoms: 1000
lambda: null          # null is 257^-0.5
updates: 25
solver: admm          # admm, fista or paper
steps: null           # solver steps per update; null is 4, 100 or 1000
precision: auto       # auto, float32 or bfloat16
seed: 0
device: auto
output: outputs/train/${now:%Y-%m-%d_%H-%M-%S}   # name an earlier one to resume it

hydra:
  job:
    name: train_dictionary
  run:
    dir: ${output}
  sweep:
    dir: ${output}
    subdir: ${hydra.job.num}_${name}
  sweeper:
    params:
      dict: speech,wind,contact_noise
