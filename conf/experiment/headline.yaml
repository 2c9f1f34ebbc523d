# @package _global_
# The README's table. Pass recordings=FOLDER; docs/recordings.md lists what it must hold.
method: learned
recordings: recordings
data: ${recordings}/pairs/test
noise: ${recordings}/outdoors/wind
seconds: 5
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      +headline_scene: wind,street,machines
      use_contact: false,true
