# @package _global_
# The README's table. Pass recordings=FOLDER, as scripts/fetch_recordings.py fills it.
defaults:
  - recorded
  - _self_

hydra:
  sweeper:
    params:
      +headline_scene: wind,street,machines
      use_contact: false,true
