"""From features and a graph to words: the Viterbi search, lattices and confidences."""
