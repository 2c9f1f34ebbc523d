#!/bin/sh
# Makes the demo's synthetic speech. Needs Debian's flite and sox.
set -eu
folder="$(dirname "$0")/../windfuse_torch/assets/synthetic_speech"
spoken="$(mktemp --suffix .wav)"
trap 'rm -f "$spoken"' EXIT

say() {
    flite -voice "$1" -t "$3" -o "$spoken"
    sox -D "$spoken" -r 16000 -b 16 "$folder/synthetic_$2.flac" pad 0.2 0.2 norm -6
}

say slt 1 "The ferry leaves at seven, so meet me by the north gate before then."
say rms 2 "I am cycling over the bridge now. Can you still hear my voice?"
say awb 3 "Pack a warm jacket, because the gusts on the ridge are fierce today."
say slt 4 "We found the yellow kite, just behind the lighthouse wall."
