# Training of the `learned` method's network. See docs/training.md.
speech: null          # clean speech; null is the demo sample
wind: null            # wind recordings, used beside simulated wind
noise: null           # recordings of other noise, used beside simulated engines and sirens
noise_channels: null  # the microphone and any sensor in those two; null is [0,1], and [0] suits stereo
rooms: null           # impulse responses of rooms, for some of the voices
exclude: []           # patterns of files to hold out of training, such as [tram_*]
pairs: null           # calm two-channel recordings, used beside simulated sensors
pair_share: 0.08
sudden_share: 0.25    # how often a gust, puffs, a shout, plosives or a noise break into a calm
validation: null      # calm pairs to score the model on; never trained on
contact: null         # the sensor's own folder for `pairs`, paired by name; likewise the next three
wind_contact: null
noise_contact: null
validation_contact: null
columns: null         # in Parquet shards: [acoustic, contact]
keep: voices          # voices, which also teaches wearer; or background, for a network that removes wind alone
init: null            # a model to start from
init_share: 0.0       # how much of its weights the result keeps
teacher: null         # a model whose output is a second target
network:
  channels: 32
  hidden: 256
  lookahead: 1        # frames; 0 saves 16 ms of delay
  backward: 0         # width of a GRU that runs backwards in files; 0 keeps the network causal
schedule:
  steps: 60           # a demo; the shipped network's command is in the model card
  batch: 8
  seconds: 2.56
  learning_rate: 0.003
  weight_decay: 0.05
  seed: 0
  echo: 1             # how often each scene is used; 2 halves the time spent simulating
loss:                 # weights beside the compressed spectral error
  lost_speech: 1.0
  disturbance: 0.4
  colour: 0.17
  envelope: 1.6
  snr: 0.03
  teacher: 1.0
  recogniser: 0.0     # the distance in whisper-tiny's features, in every other step; needs the extra `asr`
  pauses: 0.0         # the log power that is left where nobody speaks
  residual: 0.006     # the most noise that the target keeps, as a share of the speech's RMS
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
