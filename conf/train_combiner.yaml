# Training of the combiner of microphones. The shipped one's command is in the model card.
speech: null          # clean speech; null is the demo sample
wind: null            # wind on one microphone, used beside simulated wind
noise: null           # recordings of other noise
responses: null       # impulse responses of two microphones, used beside simulated ones
exclude: []           # patterns of files to hold out of training
pairs: null           # unused: sensors are simulated
pair_share: 0.0
validation: null      # calm pairs to score the model on; never trained on
validation_contact: null   # the sensor's own folder for those, paired by name
columns: null         # in Parquet shards: [acoustic, contact]
network: small        # the model that enhances what the combiner gives; it is not changed
transfer_steps: 10    # these come first, and learn the voice's transfer alone
steps: 10             # a demo
batch: 4
seconds: 3.0
learning_rate: 0.008
loss:                 # as in train_network.yaml
  lost_speech: 1.0
  disturbance: 0.6
  colour: 0.17
  envelope: 2.4
  snr: 0.04
checkpoint_every: 100
validate_every: 400
seed: 0
device: auto
output: outputs/combiner/${now:%Y-%m-%d_%H-%M-%S}   # name an earlier one to resume it

hydra:
  job:
    name: train_combiner
  run:
    dir: ${output}
  sweep:
    dir: ${output}
    subdir: ${hydra.job.num}
