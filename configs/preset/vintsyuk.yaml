# @package _global_
# Vintsyuk: speech to senses in one graph, of phones, words, sentences and forms.
# Corpora are looked for in the folder that SEGSCORE_DATA names. Run it from the checkout.
corpus: ${oc.env:SEGSCORE_DATA,../shared/data}/an4/train
lexicon: ${oc.env:SEGSCORE_DATA,../shared/data}/an4/etc/an4.dic
test: ${oc.env:SEGSCORE_DATA,../shared/data}/an4/test
grammar: examples/an4.gram
adapt: true
