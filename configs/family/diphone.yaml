# @package _global_
# Transitions between phones, and their steady parts. Its keys are transition and triphones.
family: diphone
