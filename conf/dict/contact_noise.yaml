# @package _global_
name: contact_noise
channel: 1            # mono files give their only channel
bandwidth: 4000
level: 0.15
pauses_only: false    # true when `data` holds speech: only its pauses are used
simulated_minutes: 0  # of hiss, clicks and leaking wind
leak: null            # wind recordings for that leak; null simulates the wind too
