# @package _global_
# Mel-frequency cepstra. Its keys are mel_bins, cepstra and deltas.
features: mfcc
