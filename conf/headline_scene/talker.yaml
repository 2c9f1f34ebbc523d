# @package _global_
# Another voice, which is to be removed, and some wind.
scene: talker
snr: 5
talker: ${recordings}/everyday/words
talker_snr: 3
keep: wearer
