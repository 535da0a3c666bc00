# @package _global_
# D'Orta: discrete phone models over 200 labels, and a short list through classes of words.
# Corpora are looked for in the folder that SEGSCORE_DATA names.
corpus: ${oc.env:SEGSCORE_DATA,../shared/data}/hsk/train
lexicon: ${oc.env:SEGSCORE_DATA,../shared/data}/hsk/lexicon.pinyin
units: pinyin
family: discrete
alphabet: 200
contexts: false
test: ${oc.env:SEGSCORE_DATA,../shared/data}/hsk/test
isolated: true
preselect: 0.1
