# Slurm, with a GPU for each job and cores for its workers. Add hydra.launcher.partition=NAME.
defaults:
  - submitit_slurm

gpus_per_node: 1
cpus_per_task: 8
mem_gb: 16
timeout_min: 240
