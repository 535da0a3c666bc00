# @package _global_
# Train on 480 isolated Mandarin words, and recognise 910 others.
# Corpora are looked for in the folder that SEGSCORE_DATA names.
corpus: ${oc.env:SEGSCORE_DATA,../shared/data}/hsk/train
lexicon: ${oc.env:SEGSCORE_DATA,../shared/data}/hsk/lexicon.pinyin
units: pinyin
test: ${oc.env:SEGSCORE_DATA,../shared/data}/hsk/test
test_lexicon: ${oc.env:SEGSCORE_DATA,../shared/data}/hsk/lexicon-910.pinyin
isolated: true
