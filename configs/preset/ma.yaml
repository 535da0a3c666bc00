# @package _global_
# Ma and others: trajectory models of context-free Mandarin units, from 120 sentences.
# Corpora are looked for in the folder that SEGSCORE_DATA names.
corpus: ${oc.env:SEGSCORE_DATA,../shared/data}/aishell/train
lexicon: ${oc.env:SEGSCORE_DATA,../shared/data}/aishell/lexicon.pinyin
units: pinyin
# 13 cepstra from a window of 256 samples.
sample_rate: 11025
frame_ms: 23.22
cepstra: 13
deltas: 0
contexts: false
sampling: resample
reduce: logsum
edge_weight: 0.75  # the paper gives no weights; these did best on the development split
duration_weight: 1.0
perturb: 0
discriminative: 0
test: ${oc.env:SEGSCORE_DATA,../shared/data}/aishell/dev
grammar: ${oc.env:SEGSCORE_DATA,../shared/data}/aishell/dev/loop.gram
criterion: posterior
lm_weight: 0  # the paper's grammar has no probabilities
stride: 1
nbest: 10
