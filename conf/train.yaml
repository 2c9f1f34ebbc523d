# Dictionary training: the paper's Algorithm 1. See docs/training.md.
defaults:
  - _self_
  - dict: speech

data: null            # folder, glob, file, list file or [a,b]; "libritts"; null is the demo sample
speech: null          # each of these three takes the place of `data` for its own dictionary
wind: null
contact_noise: null   # the sensor while nobody speaks
pairs: null           # or calm speech with the sensor, whose pauses give the contact noise
contact: null         # the sensor's own folder, paired by name with the microphone's
columns: null         # in Parquet shards: [acoustic, contact]
exclude: []           # patterns of files to hold out of training, such as [tram_*]
minutes: 10           # cap on the audio, chosen at random; null takes all
download_to: data     # where data=libritts is kept
atoms: 1000
frame: 512            # samples at 16 kHz, from 128 to 1024; all three dictionaries need the same
lambda: null          # null is 257^-0.5; the speech dictionary's also serves in enhancement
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
