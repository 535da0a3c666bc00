# @package _global_
# Kojima and others, for `segscore discover`: phonemes from spoken digits, with no lexicon.
# Corpora are looked for in the folder that SEGSCORE_DATA names.
corpus: ${oc.env:SEGSCORE_DATA,../shared/data}/fsdd/train
feedback: 1
test: ${oc.env:SEGSCORE_DATA,../shared/data}/fsdd/test
isolated: true
