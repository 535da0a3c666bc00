# @package _global_
# Train on spoken digits, and recognise those of the test split.
# Corpora are looked for in the folder that SEGSCORE_DATA names.
corpus: ${oc.env:SEGSCORE_DATA,../shared/data}/fsdd/train
lexicon: ${oc.env:SEGSCORE_DATA,../shared/data}/cmudict/cmudict.dict
test: ${oc.env:SEGSCORE_DATA,../shared/data}/fsdd/test
vocabulary: heard
isolated: true
