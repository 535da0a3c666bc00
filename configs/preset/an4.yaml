# @package _global_
# Train on AN4, and decode its test split with its language model.
# Corpora are looked for in the folder that SEGSCORE_DATA names.
corpus: ${oc.env:SEGSCORE_DATA,../shared/data}/an4/train
lexicon: ${oc.env:SEGSCORE_DATA,../shared/data}/an4/etc/an4.dic
test: ${oc.env:SEGSCORE_DATA,../shared/data}/an4/test
lm: ${oc.env:SEGSCORE_DATA,../shared/data}/an4/etc/an4.lm
