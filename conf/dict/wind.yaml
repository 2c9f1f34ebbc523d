# @package _global_
name: wind
channel: 0
bandwidth: 2000
level: 0.02
simulated_minutes: 0  # added to `data`; without `data`, at least half a minute is used
