# Scores a method on mixtures of clean pairs and wind. See docs/sweeps.md.
defaults:
  - _self_
  - optional experiment: null

method: fusion
lambda: null          # null is 257^-0.5
eta: 0.4
solver: admm          # admm, fista or paper
steps: null           # solver steps per RTF update; null is the solver's own
rtf_updates: 5
precision: auto       # auto, float32 or bfloat16
model: null           # model files or folders; the shipped ones fill in the rest

data: null            # clean pairs, or mono speech; null is the demo sample
noise: null           # mono or two-channel wind; null simulates it
channels: [0, 1]      # acoustic, contact
snr: 0                # dB, broadband, at the acoustic microphone
shielding: [15, 25]   # dB by which the contact SNR is better, unless `noise` has two channels
seconds: null         # cap on each utterance
seed: 0

batch: 8
device: auto
output: outputs/sweep/${now:%Y-%m-%d_%H-%M-%S}

hydra:
  job:
    name: sweep
  run:
    dir: ${output}
  sweep:
    dir: ${output}
    subdir: ${hydra.job.num}
