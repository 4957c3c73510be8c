# Keys that every verb has.
defaults:
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

out: outputs/${verb}/${now:%Y-%m-%d_%H-%M-%S}
overwrite: false
device: auto  # auto, cpu, cuda or cuda:N
progress: true

# Hydra saves no config: each verb writes its own, after checking that it overwrites no result.
hydra:
  output_subdir: null
  run:
    dir: .
  sweep:
    dir: ${out}
    subdir: ${hydra.job.num}
  callbacks:
    summary:
      _target_: unfolded.cli.sweep.Summary
  job:
    chdir: false
  help:
    template: |
      usage: unfolded VERB [key=value ...] [-m] [--config-dir DIR]

      Choose from a group with group=name:

      $APP_CONFIG_GROUPS
      Set any of these with key=value, as in frame.symbols=20. docs/reference.md explains each.

      $CONFIG
