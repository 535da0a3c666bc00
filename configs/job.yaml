# Hydra's primary config. `schema` is the command's keys, made from the dataclasses in
# segscore/settings, where each default and its line of help are.
defaults:
  - schema
  - _self_
  - preset: null
  - override hydra/hydra_logging: none
  - override hydra/job_logging: none

# Jobs name their own folders and write their own config.yaml.
hydra:
  output_subdir: null
  sweep:
    subdir: .
