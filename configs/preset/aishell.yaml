# @package _global_
# Train on 120 Mandarin sentences, and decode the development split with a word loop.
# Corpora are looked for in the folder that SEGSCORE_DATA names.
corpus: ${oc.env:SEGSCORE_DATA,../shared/data}/aishell/train
lexicon: ${oc.env:SEGSCORE_DATA,../shared/data}/aishell/lexicon.pinyin
units: pinyin
test: ${oc.env:SEGSCORE_DATA,../shared/data}/aishell/dev
grammar: ${oc.env:SEGSCORE_DATA,../shared/data}/aishell/dev/loop.gram
