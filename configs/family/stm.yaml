# @package _global_
# Phones in context, as mixtures of trajectories. Its keys include states and trajectories.
family: stm
