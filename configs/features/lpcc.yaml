# @package _global_
# Cepstra of linear prediction. Its keys are cepstra and deltas.
features: lpcc
