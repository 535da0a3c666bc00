# @package _global_
# Vicenzi and Sciarra: diphones from ten minutes of speech, and 910 words that they never saw.
# Corpora are looked for in the folder that SEGSCORE_DATA names.
corpus: ${oc.env:SEGSCORE_DATA,../shared/data}/hsk/train
lexicon: ${oc.env:SEGSCORE_DATA,../shared/data}/hsk/lexicon.pinyin
units: pinyin
family: diphone
features: lpcc
sample_rate: 10000
frame_ms: 25.6
deltas: 0
endpoints: true
test: ${oc.env:SEGSCORE_DATA,../shared/data}/hsk/test
test_lexicon: ${oc.env:SEGSCORE_DATA,../shared/data}/hsk/lexicon-910.pinyin
isolated: true
