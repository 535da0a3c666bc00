# @package _global_
# Whole-word templates. Its key is variants.
family: word
