# Hydra's primary config. Later entries outrank earlier ones, except that a group which is chosen
# on the command line outranks the preset. Keys on the command line outrank them all.
defaults:
  # The command's keys, from segscore/settings, where each default and its line of help are.
  - schema
  - _self_
  # A bundled choice of these two sets only the key of its name, so choosing one needs no Hydra.
  - features: null
  - family: null
  - preset: null
  - override hydra/hydra_logging: none
  - override hydra/job_logging: none

# Unless these are set, jobs name their own folders. They write their own config.yaml.
hydra:
  output_subdir: null
  run:
    dir: ""
  sweep:
    dir: ""
    subdir: .
