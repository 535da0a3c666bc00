# @package _global_
# Phones in context, as tables over a codebook. Its key is alphabet.
family: discrete
