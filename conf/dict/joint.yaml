# @package _global_
# All three dictionaries and the constants of `wiener`, trained through the solver.
# The settings of train.yaml are those of Algorithm 1, which makes the dictionaries to start from.
defaults:
  - speech@start.speech
  - wind@start.wind
  - contact_noise@start.contact_noise
  - _self_

name: joint
speech: ${data}       # clean speech; null is the demo sample
wind: null            # wind recordings, used beside simulated wind
noise: null           # recordings of other noise; null trains for wind alone
noise_channels: null  # the microphone and any sensor in those two; null is [0,1], and [0] suits stereo
wind_contact: null    # the sensor's own folders for those two, paired by name
noise_contact: null
pairs: null           # calm two-channel recordings, used beside simulated sensors
pair_share: 0.2
validation: null      # calm pairs to score the model on; never trained on
validation_contact: null   # the sensor's own folder for those, paired by name
init: null            # dictionaries to start from, such as tuned, in place of Algorithm 1's
atoms: 320            # of speech
wide_atoms: 0         # further speech atoms, which span all frequencies
noise_atoms: 56       # of wind, and of contact noise
lambda: 0.3           # also the value that training starts from
minutes: 1
updates: 15
start:                # over the settings of each dictionary's own file
  speech:
    level: 0.04
  wind:
    bandwidth: 1750
    simulated_minutes: 0.5
  contact_noise:
    level: 0.04
    pauses_only: true
    simulated_minutes: 0.5
unroll:               # the solver that the model is trained for
  steps: 3
  rtf_updates: 2
schedule:
  steps: 40           # a demo; the shipped model's command is in the model card
  batch: 3
  seconds: 2.56
  learning_rate: 0.03     # of the atoms' directions
  constants_rate: 0.02    # of their norms, lambda and eta
  pricing_rate: 0.0       # of how each atom's lambda follows the sound; 0.01 suits
  wiener_rate: 0.02       # of the constants of wiener; a rate of 0 freezes that part
loss:                 # weights beside the compressed spectral error, which says little here
  lost_speech: 1.0
  disturbance: 4.0
  colour: 0.0
  envelope: 30.0
  snr: 0.33           # more keeps more of the voice under 300 Hz, at a cost in PESQ
  recogniser: 0.0     # the distance in whisper-tiny's features; needs the extra `asr`
  pauses: 0.0         # the log power that is left where nobody speaks
  residual: 0.0       # the most noise that the target keeps, as a share of the speech's RMS
checkpoint_every: 10
validate_every: 200
