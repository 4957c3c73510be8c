# Keys that every verb has.
defaults:
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

out: outputs/${verb}/${now:%Y-%m-%d_%H-%M-%S}
overwrite: false
device: auto  # auto, cpu, cuda or cuda:N
progress: true

# The verbs write their own config, once they know that it replaces nothing.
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
      Set any of these with key=value, as in frame.symbols=20. The configuration reference explains each.

      $CONFIG
