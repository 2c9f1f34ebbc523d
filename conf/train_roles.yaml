# Training of the classifier of channels' roles. The shipped one's command is in the model card.
speech: null          # clean speech; null is the demo sample
wind: null            # wind on one microphone, used beside simulated wind
noise: null           # recordings of other noise
pairs: null           # calm speech with a real sensor on channel 1
contact: null         # or the sensor's own folder, paired by name
pair_share: 0.25      # of the voices, how many come from pairs
responses: null       # impulse responses of two microphones, used beside simulated ones
exclude: []           # patterns of files to hold out of training
validation: null      # calm pairs to score the model on; never trained on
validation_contact: null   # the sensor's own folder for those, paired by name
columns: null         # in Parquet shards: [acoustic, contact]
voices: 8             # how many are prepared; each takes 2.3 MB. These three are a demo
scenes: 20
steps: 20
checkpoint_every: 500
validate_every: 1000
seed: 0
device: auto
output: outputs/roles/${now:%Y-%m-%d_%H-%M-%S}   # name an earlier one to resume it

hydra:
  job:
    name: train_roles
  run:
    dir: ${output}
  sweep:
    dir: ${output}
    subdir: ${hydra.job.num}
