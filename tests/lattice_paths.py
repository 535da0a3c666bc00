"""Every path of a word lattice, by plain enumeration."""

from collections import defaultdict


def list_paths(lattice, lm_weight, insertion_penalty):
    """Return the (score, acoustic score, LM score) of each path, by its words."""
    reaching = defaultdict(list, {0: [((), 0.0, 0.0)]})
    for source, target, word, acoustic, lm in lattice.links:
        assert source < target and lattice.times[source] <= lattice.times[target]
        said = (word,) if word else ()
        reaching[target] += [(w + said, a + acoustic, b + lm) for w, a, b in reaching[source]]
    paths = defaultdict(list)
    for words, acoustic, lm in reaching[len(lattice.times) - 1]:
        score = acoustic + lm_weight * lm - insertion_penalty * len(words)
        paths[words].append((score, acoustic, lm))
    return paths
