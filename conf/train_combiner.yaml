# Training of the combiner of microphones. The shipped one's command is in the model card.
speech: null          # clean speech; null is the demo sample
wind: null            # wind on one microphone, used beside simulated wind
noise: null           # recordings of other noise
responses: null       # impulse responses of two microphones, used beside simulated ones
exclude: []           # patterns of files to hold out of training
pairs: null           # unused: the combiner hears no sensor
pair_share: 0.0
init: null            # a combiner's file to start from
steps: 20             # a demo
batch: 4
seconds: 4.0
learning_rate: 0.01
distortion: 3.0       # how much more a change to the voice counts than noise
probe: 1.0            # the power, against the noise, of a steady voice that must pass too
seed: 0
device: auto
output: outputs/combiner/${now:%Y-%m-%d_%H-%M-%S}

hydra:
  job:
    name: train_combiner
  run:
    dir: ${output}
  sweep:
    dir: ${output}
    subdir: ${hydra.job.num}
