"""Every operation that has a Triton kernel, for `segscore doctor` to try."""

from segscore.kernels.pair_scores.trial import PAIR_SCORES
from segscore.kernels.segment_scores.trial import SEGMENT_SCORES
from segscore.kernels.semi_markov.forward_backward.trial import FORWARD_BACKWARD
from segscore.kernels.semi_markov.trial import SEARCH

OPERATIONS = SEGMENT_SCORES, SEARCH, FORWARD_BACKWARD, PAIR_SCORES
