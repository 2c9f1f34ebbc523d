# Scores a method on mixtures of clean pairs with wind and other sound. See docs/sweeps.md.
defaults:
  - _self_
  - optional experiment: null

method: fusion
# For the next five, null is the setting that the model was trained for, or else as noted.
lambda: null          # 257^-0.5
eta: null             # 0.4
solver: null          # the model's own, or adaptive; the others are admm, fista, split and paper
steps: null           # solver steps per RTF update; the solver's own
rtf_updates: null     # 5
precision: auto       # auto, float32 or bfloat16
model: null           # model files, folders or a shipped name, such as wind-only; the default fills in the rest
keep: voices          # or wearer, which needs method=learned

data: null            # clean pairs, or mono speech; null is the demo sample
noise: null           # mono or two-channel wind; null simulates it
channels: [0, 1]      # acoustic, contact or null, and any further acoustic ones
noise_channels: null  # the same for noise, where it differs; [0, null, 1] is wind on two microphones
microphones: null     # acoustic ones, up to 8; null is those in channels, and any more are simulated
coherence: 0.0        # of a simulated further microphone's wind with the first's, from 0 to 1
snr: 0                # dB, broadband, at the acoustic microphone; null adds no wind
shielding: [15, 25]   # dB by which the contact SNR is better, unless a noise has two channels
background: null      # mono or two-channel noise other than wind; null simulates engines and sirens
background_snr: null  # dB; null adds no background
talker: null          # other people's speech; null is the demo sample, altered
talker_snr: null      # dB; null adds no second talker
clipping: 0.0         # share of the acoustic samples that are clipped
seconds: null         # cap on each utterance
seed: 0

mos: true             # predict a MOS, if the extra `mos` is installed
asr: openai/whisper-small  # count this Whisper's errors, if the extra `asr` is installed; null skips it
transcripts: null     # a file of names and texts; null is Whisper's transcript of the clean speech
language: null        # such as en or zh; null finds it in each clean utterance
examples: 3           # utterances whose sound each job stores for report.html, up to 12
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
