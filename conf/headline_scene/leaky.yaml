# @package _global_
# A sensor that is badly shielded from the wind.
scene: leaky
snr: -5
shielding: [5, 5]
