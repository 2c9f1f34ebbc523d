# @package _global_
# Engines, trains, aircraft and sirens, and as much wind.
scene: machines
snr: 0
background: ${recordings}/outdoors/machines
background_snr: 0
