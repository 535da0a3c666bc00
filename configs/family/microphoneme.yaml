# @package _global_
# Steady sounds of a learnt alphabet. Its keys are alphabet, variants and diphones.
family: microphoneme
