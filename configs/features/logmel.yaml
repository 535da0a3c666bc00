# @package _global_
# Log mel filter-bank energies. Its keys are mel_bins and deltas.
features: logmel
