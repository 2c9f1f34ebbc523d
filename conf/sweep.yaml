# Scores a method on mixtures of clean pairs with wind and other sound. See docs/sweeps.md.
defaults:
  - _self_
  - optional experiment: null

# The system
method: fusion        # one of ours, or your own function or nn.Module as my_package.nets:enhance
options: {}           # keywords for your own, as +options.share=0.5; +options.version=1 lets it resume
# For the next six, null is the setting that the model was trained for, or else as noted.
lambda: null          # 257^-0.5
eta: null             # 0.4
solver: null          # the model's own, or adaptive; the others are admm, fista, split and paper
steps: null           # solver steps per RTF update; the solver's own
rtf_updates: null     # 5
frame: null           # 512 samples; dictionaries must have been trained at it
precision: auto       # auto, float32 or bfloat16
model: null           # model files, folders or a shipped name, such as small; the default fills in the rest
keep: null            # voices, or the model's own; wearer and background need method=learned
live: false           # run as a causal stream
max_attenuation: null # dB; keeps that much of the input in the output
use_contact: true     # false withholds the contact channel from the method

# The recordings: files, folders, globs, lists or Parquet shards
data: null            # clean pairs, or mono speech; null is the demo sample
contact: null         # the sensor's files, if they are apart from those of data; paired by name
noise: null           # mono or two-channel wind; null simulates it
noise_contact: null
background: null      # mono or two-channel noise other than wind; null simulates engines and sirens
background_contact: null
talker: null          # other people's speech; null is the demo sample, altered
columns: null         # of Parquet shards: [acoustic, contact]
noise_columns: null   # the same for noise and background, where it differs
channels: [0, 1]      # acoustic, contact or null, and any further acoustic ones
noise_channels: null  # the same for noise, where it differs; [0, null, 1] is wind on two microphones
recordings: null      # the folder that a preset's paths start from

# The mixtures
snr: 0                # dB, broadband, at the acoustic microphone; null adds no wind
background_snr: null  # dB; null adds no background
talker_snr: null      # dB; null adds no second talker
shielding: [15, 25]   # dB by which the contact SNR is better, unless a noise has two channels
microphones: null     # acoustic ones, up to 8; null is those in channels, and any more are simulated
coherence: 0.0        # of a simulated further microphone's wind with the first's, from 0 to 1
clipping: 0.0         # share of the acoustic samples that are clipped
seconds: null         # cap on each utterance
seed: 0               # with an utterance's name, it decides the noise
scene: null           # a name that tables show in place of the settings above

# The results
metrics: null         # such as [pesq,stoi,mine:loudness]; null is pesq, stoi, sisdr and mos
speaker: null         # a regular expression that finds the speaker in a name; null asks the corpus
mos: true             # predict a MOS, if the extra `mos` is installed
asr: null             # a Whisper that counts word errors, such as openai/whisper-small
transcripts: null     # a file of names and texts; null is the shards' own, or Whisper's of the clean speech
language: null        # such as en or zh; null finds it in each clean utterance
baseline: null        # a method, or settings such as lambda=0.1, for paired differences
objective: null       # the column that a search optimises, such as pesq_gain
save: false           # write noisy/, clean/ and enhanced/ into each job's folder
examples: 3           # utterances whose sound each job stores for report.html, up to 12
batch: 8
workers: null         # processes that score PESQ and STOI; null is one a core, and 0 is none
device: auto          # for the method, the MOS and the recogniser
output: outputs/sweep/${now:%Y-%m-%d_%H-%M-%S}

hydra:
  job:
    name: sweep
  run:
    dir: ${output}
  sweep:
    dir: ${output}
    subdir: ${hydra.job.num}
