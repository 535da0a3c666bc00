"""Every operation. A job tries them all before it starts, and so has one back end throughout."""

from segscore.kernels.pair_scores.trial import PAIR_SCORES
from segscore.kernels.segment_scores.trial import SEGMENT_SCORES
from segscore.kernels.semi_markov.trial import SEARCH

OPERATIONS = SEGMENT_SCORES, SEARCH, PAIR_SCORES
