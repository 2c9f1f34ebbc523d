# @package _global_
# Wind over traffic. It reaches the sensor as airborne sound does.
scene: street
snr: null
background: ${recordings}/outdoors/street
background_snr: -5
