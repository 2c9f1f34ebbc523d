# Training of the `learned` method's network. See docs/training.md.
speech: null          # clean speech; null is the demo sample
wind: null            # wind recordings, used beside simulated wind
pairs: null           # calm two-channel recordings, used beside simulated sensors
pair_share: 0.1
validation: null      # calm pairs to score each checkpoint on; never trained on
init: null            # a model to start from
network:
  channels: 32
  hidden: 256
schedule:
  steps: 60           # a demo; the shipped network's command is in the model card
  batch: 8
  seconds: 3.072
  learning_rate: 0.003
  weight_decay: 0.05
  seed: 0
loss:                 # weights beside the compressed spectral error
  lost_speech: 1.0
  disturbance: 0.1
  envelope: 0.5
  snr: 0.02
checkpoint_every: 250
validate_every: 2000
workers: 1            # processes that simulate scenes
threads: null
device: auto
output: outputs/network/${now:%Y-%m-%d_%H-%M-%S}   # name an earlier one to resume it

hydra:
  job:
    name: train_network
  run:
    dir: ${output}
  sweep:
    dir: ${output}
    subdir: ${hydra.job.num}
